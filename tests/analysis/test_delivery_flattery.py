"""Plants that meet the rule are perfect, and neither a swing nor a gap helps one that does not."""

import numpy as np
import pytest

from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.delivery.setpoints import delivery_of
from gateway.analysis.delivery.timeline import windows

ROWS = np.arange(1500)
# The rows' interval, and in rows: (dead time, lag) and (dead time, ramp) at the rule's edge.
RULES = {
    "fcr_n": (2.0, [(0, 29), (10, 19), (14, 0)], (3, 40)),
    "fcr_ce": (1.0, [(2, 5), (14, 0)], (0, 29)),
    "fcr_d_up": (0.25, [(0, 14), (8, 6)], (4, 22)),
    "afrr": (2.0, [(14, 30)], (14, 134)),
}
STEPS_S = {name: each[0] for name, each in RULES.items()} | {"fcr": 1.0, "mfrr": 10.0, "ffr": 0.125}
TESTED = [f"activation_quality_{each}_pct" for each in ("active", "up", "down")]


def judged(product, asked, given, kept=slice(None)):
    report, step_s = Report("", Tolerances()), STEPS_S[product]
    block = (ROWS * step_s)[kept], np.array([asked, given])[:, kept]

    def holds(time_s):
        return np.minimum(np.diff(time_s, append=np.inf), step_s)

    for window in windows([block], holds, 0):
        found = dict(zip(("setpoint", "power"), window.values, strict=True))
        report.add(window, [delivery_of(product, window, found, 50, report.tolerances)])
    report.finish()
    return report.products[product]


def plant(asked, dead=0, lag=0, ramp=1e-9):
    given, share = [0.0] * (dead + 1), 1 - np.exp(-1 / lag) if lag else 1
    for kw in asked.tolist():
        given.append(given[-1] + max(-50 / ramp, min(share * (kw - given[-1]), 50 / ramp)))
    return np.array(given[1 : len(asked) + 1])


def clipped(product, asked):
    return np.clip(asked, 0 if product.endswith(("up", "ffr")) else -50, 50)


def sine(period):
    return 50 * np.sin(ROWS * 2 * np.pi / period)


def requests(product, random):
    period = 190 if product == "afrr" else 60
    wander = plant(random.normal(0, 200, len(ROWS)), lag=45)
    shapes = 50.0 * (ROWS // 250 % 2), sine(period), wander
    return [clipped(product, each) for each in shapes]


@pytest.mark.parametrize("product", RULES)
def test_a_plant_that_meets_the_rule_is_perfect(product):
    random, (_, lags, (dead, ramp)) = np.random.default_rng(1), RULES[product]
    for asked in requests(product, random):
        responses = [asked, *(plant(asked, *each) for each in lags)]
        # A ramp of the capacity meets the rule for steps no larger than that.
        responses.append(plant(asked, dead, ramp=ramp * 50 / np.ptp(asked)))
        for number, given in enumerate(responses):
            found = judged(product, asked, given + random.uniform(-0.2, 0.2, len(ROWS)))
            assert found["activation_quality_pct"] == 100, number
            assert found["activation_quality_active_pct"] == 100, number


@pytest.mark.parametrize("product", RULES)
def test_nothing_little_or_the_opposite_fails_most_of_a_swing(product):
    random = np.random.default_rng(2)
    # A wandering request is often within the tolerance, or too brief to tell.
    for asked, most_pct in zip(requests(product, random)[1:], (20, 60), strict=True):
        noise = random.normal(0, 0.6, len(ROWS))
        for number, given in enumerate((noise, noise + 1, 0.05 * asked, -0.1 * asked)):
            assert judged(product, asked, given)["activation_quality_active_pct"] < most_pct, number


@pytest.mark.parametrize("product", ["fcr_n", "fcr_ce", "afrr"])
def test_half_the_gain_fails_most_of_a_wandering_request(product):
    asked = requests(product, np.random.default_rng(4))[2]
    for given in (asked / 2, plant(asked, *RULES[product][1][0]) / 2):
        found = judged(product, asked, given)
        assert max(found["activation_quality_pct"], found["overall_pct"]) < 50


@pytest.mark.parametrize("product", STEPS_S)
@pytest.mark.parametrize("period", [30, 60, 135, 240, 450])
def test_only_a_plant_that_follows_earns_an_active_score(product, period):
    square, pulse = 50 * np.sign(sine(period)), 50.0 * (ROWS % period >= 0.9 * period)
    for asked in (clipped(product, each) for each in (sine(period), square, pulse)):
        assert judged(product, asked, asked)["activation_quality_active_pct"] == 100
        for share in (0, -1, 0.5):
            found = judged(product, asked, share * asked)
            assert not any(found[key] for key in TESTED), share


def test_an_afrr_sine_as_long_as_the_ramp_cannot_tell_a_dead_plant_from_a_good_one():
    """A plant that ramps each change over 270 s gives the mean of a whole period."""
    asked = sine(135)
    ramped = np.convolve(asked, np.r_[np.zeros(14), np.full(135, 1 / 135)])[: len(ROWS)]
    assert abs(ramped[150:]).max() < 1e-9
    assert judged("afrr", asked, ramped)["activation_quality_pct"] == 100
    assert not judged("afrr", asked, 0 * asked)["activation_quality_active_pct"]


@pytest.mark.parametrize("product", STEPS_S)
def test_dropping_rows_does_not_pay(product):
    random = np.random.default_rng(3)
    for asked in (*requests(product, random), *(clipped(product, sine(n)) for n in (130, 400))):
        for given in (0 * asked, 0.05 * asked, 0.3 * asked, -asked, plant(asked, 60, 100)):
            whole = judged(product, asked, given)
            for _ in range(2):
                every = random.integers(30, 300)
                kept = ROWS % every < every - random.integers(3, every // 3)
                kept[-1] = True
                found = judged(product, asked, given, kept)
                for key in ("activation_quality_pct", "overall_pct", *TESTED):
                    assert whole[key] is None or (found[key] or 0) <= whole[key], (key, every)


def test_a_dropped_activation_counts_as_missed_in_the_quality():
    asked = 50.0 * (ROWS % 750 // 250 == 1)
    given = asked * (ROWS < 750)
    kept = (ROWS < 995) | (ROWS >= 1280)  # The last miss is 30 s after the request ends.
    whole, found = judged("fcr_ce", asked, given), judged("fcr_ce", asked, given, kept)
    assert found["activation_quality_pct"] <= whole["activation_quality_pct"]
    assert found["activation_quality_up_pct"] == pytest.approx(100 * kept.mean(), abs=1e-3)
