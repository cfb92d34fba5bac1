import cmath
import json
import math
import re
from dataclasses import replace

import pytest

from gateway.analysis.prequal import sines
from gateway.analysis.prequal.plan import EnergyTest, Subject, plan
from gateway.analysis.prequal.report import report
from gateway.analysis.prequal.results import judge
from gateway.analysis.prequal.trace import LogError
from gateway.analysis.prequal.verdict import capacity, steady_state
from gateway.cli.prove.prequalify_pack import gather
from gateway.config.site import load_site
from tests.analysis.prequal.plants import failed, judged, record, suite, trial_named
from tests.sites import write_site

N, D = Subject({"fcr_n": 20}), Subject({"fcr_d_up": 50})
PERIODS = {"fcr_n": (10, 15, 25, 40, 50, 60, 70, 90, 150, 300)}
PERIODS["fcr_d_up"] = PERIODS["fcr_n"][:7]


def failed_ids(results, product):
    return {each.id for _, each in results.requirements(product) if not each.passed}


def figure(requirements, id):
    return next(each.figure for each in requirements if each.id == id)


@pytest.mark.parametrize(
    ("f", "distances", "ratios"),
    [
        (lambda s: 1, (2.288, 1.618), (0.500, 0.132)),
        (lambda s: 1 / (0.2 * s + 1), (2.164, 1.516), (0.500, 0.132)),
        (lambda s: 1 / ((0.2 * s + 1) * (s + 1)), (1.367, 0.928), (0.501, 0.135)),
        (lambda s: cmath.exp(-s) / (s + 1), (0.899, 0.457), (0.501, 0.136)),
    ],
)
def test_stability_and_performance_have_their_known_answers(f, distances, ratios):
    for product, distance, ratio in zip(PERIODS, distances, ratios, strict=True):
        transfer = {period: f(1j * math.tau / period) for period in PERIODS[product]}
        assert sines.distance(sines.nyquist(product, transfer)) == pytest.approx(distance, abs=6e-4)
        assert figure(sines.judge_transfer(product, transfer), "R9") == pytest.approx(
            ratio, abs=6e-4
        )


@pytest.mark.parametrize("product", PERIODS)
def test_a_second_of_dead_time_leaves_the_known_margin_on_the_stretch_to_the_origin(product):
    results = suite(Subject({product: 30}), dead_s=1)
    requirements = [each for _, each in results.requirements(product)]
    assert figure(requirements, "R8") == pytest.approx(0.442, abs=1e-3)
    assert results.passed
    assert results.capacity(product).qualified_kw == 30


@pytest.mark.parametrize("product", ["fcr_d_up", "fcr_d_down"])
def test_an_ideal_unit_has_the_known_ramp_figures(product):
    found = judged(Subject({"fcr_n": 20, product: 50}), f"{product}.ramp")
    assert figure(found, "R3") == pytest.approx(6.667, abs=2e-3)
    assert figure(found, "R4") == pytest.approx(1.084, abs=2e-3)
    assert [each.rounded for each in found if each.id in ("R1", "R1b")] == [0] * 13
    assert not failed(found)


@pytest.mark.parametrize(
    ("subject", "plant", "ids"),
    [
        (N, {"dead_s": 2}, {"R8"}),
        (D, {"gain": 0}, {"R1", "R2", "R3", "R10"}),
        (N, {"gain": 0}, {"R1", "R9", "R10"}),
        (N, {"gain": 1.25}, {"R1"}),
        (D, {"gain": -1}, {"R1", "R2", "R3"}),
    ],
)
def test_a_bad_plant_qualifies_for_nothing(subject, plant, ids):
    results = suite(subject, **plant)
    (product,) = subject.sold_kw
    assert failed_ids(results, product) >= ids
    assert not results.passed
    assert results.capacity(product).qualified_kw == 0
    json.dumps(results.as_json(), allow_nan=False)


@pytest.mark.parametrize(("subject", "test"), [(N, "fcr_n.step"), (D, "fcr_d_up.ramp")])
def test_ninety_percent_fails_and_qualifies_only_with_a_reduction_factor(subject, test):
    (kw,) = subject.sold_kw.values()
    found = judged(subject, test, step_s=0.5, gain=0.9)
    assert {id for id, _ in failed(found)} == {"R1"}
    assert capacity(kw, found).k_steady == 0.947
    assert capacity(kw, found).qualified_kw == pytest.approx(kw * 0.9 / 0.95, rel=1e-3)


def test_a_reduction_may_not_push_the_other_direction_over_its_limit():
    both = [steady_state("R1", "", share, 0, 0.2, 0.9) for share in (0.9, 1.19)]
    assert capacity(20, both).qualified_kw == 0


def test_a_slow_ramp_qualifies_by_its_dynamic_factor():
    found = capacity(50, judged(D, "fcr_d_up.ramp", ramp_kw_s=5.5))
    assert found.k_dynamic == pytest.approx(5.5 * 7.5**2 / 2 / 50 / 3.2, abs=0.012)
    assert found.qualified_kw == pytest.approx(50 * found.k_dynamic)


def test_the_plan_follows_what_is_sold_and_what_provides_it():
    def names(subject):
        return {trial.name for trial in plan(subject)}

    both = Subject({"fcr_d_up": 50, "fcr_d_down": 50})
    assert "fcr_d_down.sine_70" in names(both)
    assert "fcr_d_down.sine_70" not in names(replace(both, symmetric=True))
    static = replace(D, static=frozenset(D.sold_kw))
    assert names(static) == {"fcr_d_up.ramp", "fcr_d_up.linearity"}
    limited = replace(N, energy_tests={"fcr_n": EnergyTest(N.sold_kw, 60)})
    assert names(limited) - names(N) == {"fcr_n.energy"}
    assert [trial_named(s, "fcr_n.step").min_duration_s for s in (limited, N)] == [1260, 2460]


def test_a_log_with_a_hole_or_a_short_hold_is_not_judged():
    trial = trial_named(N, "fcr_n.step")
    trace = record(trial, 1)
    for column in (trace.time_s, trace.signal, trace.power_kw):
        del column[500:510]
    with pytest.raises(LogError, match=r"no measured power for 11\.0 s"):
        judge(N, trial, trace)
    short = replace(trial, steps=tuple(replace(step, hold_s=100) for step in trial.steps))
    with pytest.raises(LogError, match=r"50 Hz is held for 99 s, where fcr_n\.step needs 300 s"):
        judge(N, trial, record(short, 1))


def test_the_report_is_plain_about_itself_and_keeps_text_as_text(tmp_path):
    pack = gather(load_site(write_site(tmp_path)), D, [], None)
    html = report(suite(D, site="<script>x</script>", gain=0.9), pack)
    assert "<script" not in html
    for words in ("&lt;script&gt;x", "not a TSO&#x27;s approval", "Nyquist", "47.35 kW", "FAIL"):
        assert words in html


def test_the_report_says_why_a_reduction_does_not_help(tmp_path):
    subject = Subject({"mfrr_up": 20})
    results = suite(subject, gain=0.9, dead_s=910)
    html = report(results, gather(load_site(write_site(tmp_path)), subject, [], None))
    assert re.search(r"0 kW qualifies, as a reduction to [\d.]+ kW would not pass every", html)
