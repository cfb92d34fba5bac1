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


def test_a_meter_that_is_noisy_only_under_load_is_seen_to_be():
    clean = ffr(kw=106)
    pairs = zip(clean.trace.power_kw, read(clean.trace, 1).power_kw, strict=True)
    trace = replace(clean.trace, power_kw=[kw if kw < 0 else shown for kw, shown in pairs])
    outcome = judge(FFR, clean.trial, trace)
    assert outcome.passed
    assert outcome.noise_pct == pytest.approx(2, rel=0.25)


def test_a_power_that_settles_at_rest_has_no_noise():
    assert run(UP, RAMP, 0.5, lag_s=20).noise_pct == ffr().noise_pct == 0


@pytest.mark.parametrize("kw", [104, 110])
def test_ffr_with_a_margin_passes_on_a_noisy_meter(kw):
    assert all(each.passed for each in noisy(FFR, ffr(kw=kw), 10))


@pytest.mark.parametrize("plant", [{"kw": 98.5}, {"kw": 110, "peak_kw": -11.5}])
def test_ffr_that_falls_to_98_5_percent_never_passes(plant):
    assert not any(each.passed for each in noisy(FFR, ffr(**plant), 15))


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
    assert kw - 5 < results.capacity("ffr").qualified_kw < kw
    assert f"  {word} FFR Activation 1: least power" in "\n".join(result_lines(results))
    assert headline(results).startswith("Failed" if word == "FAIL" else "Not proven")
    assert ("quieter meter" in source_lines(results)[1]) == (word != "FAIL")
    unmet = [each for each in results.as_json()["requirements"] if each["verdict"] == "fail"]
    assert {each["too_noisy"] for each in unmet} == {word != "FAIL"}
