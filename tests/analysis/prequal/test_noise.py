"""Noise never helps a plant to pass, and a plant is not blamed for its meter."""

from dataclasses import replace

import numpy as np
import pytest

from gateway.analysis.prequal.noise import noise_of
from gateway.analysis.prequal.plan import Subject
from gateway.analysis.prequal.report import headline, source_lines
from gateway.analysis.prequal.results import Results, judge
from gateway.analysis.prequal.verdict import capacity
from gateway.cli.prove.prequalify_view import result_lines
from tests.analysis.prequal.test_limits import CALL, CE, RAMP, UP, off, run, twice

FFR = Subject({"ffr": 100}, ffr_support_s=5)


def ffr(**plant):
    return twice(**{"hold_s": 6.5, "release_s": 9, "recovery_kw": 15, "recovers_s": 25} | plant)


def read(clean, seed, noise_kw=2.0, repeats=1):
    rows = np.arange(len(clean.power_kw))
    errors_kw = np.random.default_rng(seed).normal(0, noise_kw, len(rows))[rows // repeats]
    return replace(clean, power_kw=(clean.power_kw + errors_kw).tolist())


def noisy(subject, clean, seeds):
    return [judge(subject, clean.trial, read(clean.trace, seed)) for seed in range(seeds)]


@pytest.mark.parametrize("repeats", [1, 5])
def test_the_error_of_a_mean_is_found_also_where_a_register_repeats(repeats):
    noise = noise_of(read(ffr().trace, 1, repeats=repeats), 100).of(100)
    assert noise.error(0.1) == pytest.approx(2, rel=0.15)
    assert noise.error(10) == pytest.approx(2 * (repeats / 100) ** 0.5, rel=0.25)


def changed(clean, change):
    """Adds `change(row)` to each row at full power, counted from the first of them."""
    top_kw, row, power_kw = max(clean.trace.power_kw), 0, []
    for kw in clean.trace.power_kw:
        row = row + 1 if kw > top_kw - 1e-6 else 0
        power_kw.append(kw + change(row) if row else kw)
    return replace(clean, trace=replace(clean.trace, power_kw=power_kw))


def least(outcome):
    return min(each.figure for each in outcome.requirements if "least power" in each.name)


def test_chopping_under_load_is_judged_value_by_value_if_the_rest_is_quiet():
    chop = np.random.default_rng(1).uniform(-8, 8, 200).clip(-7, 7)
    outcome = changed(ffr(kw=105), lambda row: chop[row])
    outcome = judge(FFR, outcome.trial, outcome.trace)
    assert outcome.noise_pct == 0
    assert least(outcome) == pytest.approx(98)


@pytest.mark.parametrize("noise_kw", [0.2, 1, 2])
def test_noise_does_not_hide_an_oscillation(noise_kw):
    clean = changed(ffr(kw=105), lambda row: 7 * (-1) ** row)
    for seed in range(2):
        assert least(judge(FFR, clean.trial, read(clean.trace, seed, noise_kw))) < 98


@pytest.mark.parametrize(("kw", "by_kw", "rows"), [(105, -9, 3), (108, -11, 3), (110, -14, 1)])
def test_a_brief_dip_bounds_the_capacity(kw, by_kw, rows):
    clean = changed(ffr(kw=kw), lambda row: by_kw * (30 <= row < 30 + rows))
    for each in noisy(FFR, clean, 4):
        assert capacity(100, each.requirements).qualified_kw <= kw + by_kw


def test_a_brief_peak_is_overdelivery():
    clean = changed(ffr(kw=112), lambda row: 10 * (30 <= row < 33))
    for each in noisy(FFR, clean, 4):
        assert not any(r.passed for r in each.requirements if "overdelivery" in r.name)


def test_chopping_in_a_call_is_not_averaged_away_with_the_meters_noise():
    clean = run(CE, CALL, 1, gain=1.05)
    power_kw = np.array(clean.trace.power_kw)
    power_kw += (power_kw > 90) * np.resize([11, 0, -11, 0], len(power_kw))
    outcome = judge(CE, clean.trial, read(replace(clean.trace, power_kw=power_kw.tolist()), 1, 4))
    (within,) = (r for r in outcome.requirements if r.name.startswith("Stationary: values"))
    assert within.figure < 80


def test_a_power_that_settles_at_rest_has_no_noise():
    assert run(UP, RAMP, 0.5, lag_s=20).noise_pct == ffr().noise_pct == 0


@pytest.mark.parametrize("kw", [107, 110])
def test_ffr_with_a_margin_passes_on_a_noisy_meter(kw):
    assert all(each.passed for each in noisy(FFR, ffr(kw=kw), 6))


@pytest.mark.parametrize("plant", [{"kw": 98.5}, {"kw": 110, "peak_kw": -11.5}])
def test_ffr_that_falls_to_98_5_percent_never_passes(plant):
    assert not any(each.passed for each in noisy(FFR, ffr(**plant), 8))


@pytest.mark.parametrize(
    ("subject", "log", "true_kw"),
    [
        (UP, lambda: off(UP, RAMP, 695, 750, -14.2, 0.5), 85.8 / 0.86),
        (UP, lambda: run(UP, RAMP, 0.5, gain=0.9495), 94.95 / 0.95),
        (CE, lambda: run(CE, CALL, 1, gain=0.9895), 98.95),
    ],
)
def test_noise_does_not_lift_other_products_over_their_true_capacity(subject, log, true_kw):
    for each in noisy(subject, log(), 4):
        assert true_kw - 5 < capacity(100, each.requirements).qualified_kw < true_kw


@pytest.mark.parametrize(("kw", "word"), [(100, "TOO NOISY"), (92, "FAIL")])
def test_the_report_tells_a_noisy_meter_from_a_weak_plant(kw, word):
    (outcome,) = noisy(FFR, ffr(kw=kw), 1)
    results = Results("site", "logs", FFR, "2026-01-01T00:00:00.000Z", "0", {"ffr.step": outcome})
    assert kw - 8 < results.capacity("ffr").qualified_kw < kw
    assert f"  {word} FFR Activation 1: least power" in "\n".join(result_lines(results))
    assert headline(results).startswith("Failed" if word == "FAIL" else "Not proven")
    assert ("quieter meter" in source_lines(results)[1]) == (word != "FAIL")
    assert "only for means: of 0.3 s" in source_lines(results)[1]
    unmet = [each for each in results.as_json()["requirements"] if each["verdict"] == "fail"]
    assert {each["too_noisy"] for each in unmet} == {word != "FAIL"}


@pytest.mark.parametrize("late_s", [0.04, 0.25])
def test_the_meters_delay_smooths_neither_a_dip_nor_the_noise(late_s):
    dipped = changed(ffr(kw=108), lambda row: -14 * (row == 30))
    late = replace(dipped.trace, signal_late_s=late_s)
    assert least(judge(FFR, dipped.trial, late)) == pytest.approx(94)
    assert judge(FFR, dipped.trial, read(late, 1)).noise_pct == pytest.approx(2, rel=0.15)
