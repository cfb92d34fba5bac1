"""For each requirement, a plant or log that just meets it and one that just does not."""

import cmath
import math
import operator
import random
from dataclasses import replace
from itertools import accumulate, pairwise

import pytest

from gateway.analysis.prequal import sines
from gateway.analysis.prequal.plan import EnergyTest, Subject
from gateway.analysis.prequal.reservoir import Reservoir
from gateway.analysis.prequal.results import judge
from gateway.analysis.prequal.sequences import Step
from gateway.analysis.prequal.trace import LogError, PowerSource
from gateway.analysis.prequal.verdict import capacity
from tests.analysis.prequal.plants import clip, droop_kw, record, reservoir, trial_named


def limited(*products, **more):
    """100 kW of each, so that kW are percent. A limited reservoir has the shorter holds."""
    sold = dict.fromkeys(products, 100)
    return Subject(sold, energy_tests={each: EnergyTest(sold, 50) for each in sold}, **more)


N, UP, DOWN = limited("fcr_n"), limited("fcr_d_up"), limited("fcr_d_down")
LASTING_N, LASTING_UP = Subject({"fcr_n": 100}), Subject({"fcr_d_up": 100})
STATIC = replace(LASTING_UP, static=frozenset({"fcr_d_up"}))
AGREED = replace(N, agreed_log_hz=1)
CE, AFRR, MFRR = (Subject({each: 100}) for each in ("fcr_ce", "afrr_up", "mfrr_down"))


def run(subject, name, step_s=2, steps=None, edit=None, **plant):
    trial = trial_named(subject, name)
    trace = record(replace(trial, steps=steps(trial.steps)) if steps else trial, step_s, **plant)
    if edit:
        edit(trace)
    return judge(subject, trial, trace)


def off(subject, name, from_s, to_s, kw, step_s=2):
    """An ideal plant, but for `kw` more during that time."""

    def law(time_s, signal):
        ideal_kw = signal if "frr" in name else droop_kw(subject.sold_kw, signal)
        return ideal_kw + kw * (from_s <= time_s < to_s)

    return run(subject, name, step_s, law=law)


def shaped(subject, name, shape):
    return run(subject, name, law=lambda _, hz: shape(droop_kw(subject.sold_kw, hz)))


def static(kw=100, wait_s=60, release_s=100, drop_kw=0, dead_s=1, peak_kw=0, step_s=1, slow_kw=0):
    def law(time_s, _):
        if slow_kw and 185 <= time_s < 190:
            return slow_kw
        if time_s < 1080:
            return (kw + peak_kw * (time_s < 185)) * (time_s >= 180 + dead_s)
        since_s = time_s - 1081.7 - wait_s
        return kw if since_s < 0 else max(kw - drop_kw - kw * since_s / release_s, 0)

    return run(STATIC, "fcr_d_up.ramp", step_s, law=law)


def lingering(for_s):
    """It keeps the full power of the first ramp, which is half of it over R4's reference."""

    def law(time_s, hz):
        return 100 if 34.4 <= time_s < 34.4 + for_s else droop_kw(UP.sold_kw, hz) * (time_s < 34.4)

    return run(UP, "fcr_d_up.ramp", 0.2, law=law)


def ffr(trigger=(49.7, 1.3), support_s=5, again_s=40, signal=None, noise_kw=0, **fault):
    noise = random.Random(1)
    plant = {"kw": 100, "delay_s": 0.5, "hold_s": support_s + 1, "release_s": 7, "early_kw": 0}
    plant |= {"peak_kw": 0, "recovery_kw": 20, "recovers_s": support_s + 17, "second": 1} | fault
    near_hz, past_hz = signal or (trigger[0] + 0.02, trigger[0] - 0.02)
    dip = Step(near_hz, 5), Step(past_hz, 3)
    second_s = 18 + again_s + support_s

    def law(time_s, hz):
        is_second = time_s >= second_s - 1e-6
        since_s = round(time_s - (second_s if is_second else 10), 3)
        left = clip(1 - (since_s - plant["delay_s"] - plant["hold_s"]) / plant["release_s"], 0, 1)
        kw = (plant["kw"] + plant["peak_kw"] * (2 < since_s < 3)) * left
        kw *= (since_s >= plant["delay_s"]) * (plant["second"] if is_second else 1)
        kw -= plant["recovery_kw"] * (0 < since_s - plant["recovers_s"] < 5)
        return kw + plant["early_kw"] * (hz == near_hz) + noise.gauss(0, noise_kw)

    steps = Step(50, 5), *dip, Step(50, again_s + support_s), *dip, Step(50, support_s + 25)
    subject = Subject({"ffr": 100}, ffr_trigger_hz=trigger[0], ffr_full_s=trigger[1])
    subject = replace(subject, ffr_support_s=support_s)
    return run(subject, "ffr.step", 0.1, lambda _: steps, law=law)


def twice(**given):
    return ffr(again_s=60, **given)


def energy(product="fcr_d_up", **plant):
    """100 kW from 50 kWh, or for FCR-N from 210 kWh. Each wait is long enough for every case."""
    kwh, soc_pct, minutes = 50, 25 / 0.3, {3: 20, 4: 110}
    if product == "fcr_n":
        kwh, soc_pct, minutes = 210, 65, {4: 25, 6: 125, 9: 25, 11: 190}
    subject = limited(product, reservoir=Reservoir(kwh, needed_kwh=kwh))
    trial = trial_named(subject, f"{product}.energy")
    steps = [
        replace(step, hold_s=60 * minutes[n]) if n in minutes else step
        for n, step in enumerate(trial.steps)
    ]
    return judge(subject, trial, reservoir(replace(trial, steps=steps), soc_pct, kwh, **plant))


def said_to_last(true_kwh):
    """900 s of 100 kW move 168 kWh by 14.9 %. With 1 % less, that shows 90 % of 200 kWh."""

    def edit(trace):
        falls = ((kw + 7) * 0.5 / 36 / true_kwh for kw in trace.power_kw[1:])
        trace.soc_pct = [*accumulate(falls, operator.sub, initial=60)]

    subject = Subject({"fcr_n": 20, "fcr_d_up": 80}, Reservoir(200, needed_kwh=200))
    return run(subject, RAMP, 0.5, edit=edit)


def transfer(product, f):
    periods = (10, 15, 25, 40, 50, 60, 70, 90, 150, 300)[: 10 if product == "fcr_n" else 7]
    return sines.judge_transfer(product, {each: f(1j * math.tau / each) for each in periods})


def at_distance(distance):
    """F such that F·G is that far to the right of -1 at every period."""
    return transfer("fcr_d_up", lambda s: (distance - 1) * (10.4348 * s + 0.5) / 7.8804)


def at_performance(ratio):
    """F such that R9's left side is that share of its right side at every period."""

    def f(s):
        grid = 7.1429 / (9.0476 * s + 0.5)
        return (cmath.rect(0.95 * abs(grid) / abs(70 * s + 1) / ratio, 0) - 1) / grid

    return transfer("fcr_n", f)


def distorted(share):
    def law(time_s, hz):
        return 1000 * (50 - hz) + 100 * share * math.sin(3 * math.tau * time_s / 10)

    return run(N, "fcr_n.sine_10", 0.5, law=law)


def thinned(lost):
    def edit(trace):
        for column in (trace.time_s, trace.signal, trace.power_kw):
            del column[500 : 500 + lost]

    return run(UP, "fcr_d_up.sine_10", 0.1, edit=edit).rate


def mirrored_baseline(share):
    def edit(trace):
        trace.baseline_kw = [-share * droop_kw(N.sold_kw, hz) for hz in trace.signal]

    return run(N, "fcr_n.step", gain=1 - share, edit=edit)


def metered(share, name="fcr_n.step", dead=(0, 0), lost=0, step_s=2, late_s=2):
    """The connection meter may be 2 s late, and sees 300 kW of other load with some noise."""

    def edit(trace):
        noise, late = random.Random(1), round(late_s / step_s)
        shown = [trace.power_kw[0]] * late + trace.power_kw[:-late]
        trace.second_kw = [
            share * kw * (not dead[0] < time_s - 1000 < dead[1]) - 300 + noise.gauss(0, 1)
            for time_s, kw in zip(trace.time_s, shown, strict=True)
        ]
        trace.second_kw[:lost] = [None] * lost

    subject = replace(
        UP if name == RAMP else LASTING_N,
        power=PowerSource(connection_meter="main", meter_late_s=2),
    )
    return run(subject, name, step_s, edit=edit)


def grid_in_steps(subject, name, step_hz):
    def edit(trace):
        trace.grid_hz = [50 + step_hz * (row % 3) for row in range(len(trace.time_s))]

    return run(subject, name, edit=edit)


def rise(*corners):
    """Continental FCR, through these seconds and percentages after each call begins."""

    def law(time_s, hz):
        since_s = (time_s - 300) % 1800
        for (from_s, from_kw), (to_s, to_kw) in pairwise(corners):
            if hz != 50 and since_s < to_s:
                return from_kw + (to_kw - from_kw) * max(since_s - from_s, 0) / (to_s - from_s)
        return 100 * (hz != 50)

    return run(CE, "fcr_ce.call_up", 1, law=law)


def dead_band(subject, name, band_hz):
    def law(_, hz):
        return droop_kw(subject.sold_kw, hz) * (abs(hz - 50) > band_hz)

    return run(subject, name, law=law)


def chopped(kw):
    return lambda time_s, hz: droop_kw(N.sold_kw, hz) + kw * (-1) ** int(time_s)


def repeated(rows):
    def edit(trace):
        trace.power_kw = [trace.power_kw[row - row % rows] for row in range(len(trace.power_kw))]

    return edit


def noisy_ramp(dip_kw):
    noise = random.Random(1)

    def law(time_s, hz):
        return droop_kw(UP.sold_kw, hz) + noise.gauss(0, 2) - dip_kw * (720 < time_s < 721.5)

    return run(UP, RAMP, 0.1, law=law)


def noisy_call(subject, name, kw=0, **plant):
    """Read with a noise of 1.4 %. `kw` is added from 600 to 603 s."""

    def edit(trace):
        noise = random.Random(1)
        rows = zip(trace.time_s, trace.power_kw, strict=True)
        trace.power_kw = [x + kw * (1600 <= t < 1603) + noise.gauss(0, 1.4) for t, x in rows]

    return run(subject, name, 0.5, edit=edit, **plant)


STEP, RAMP, CALL = "fcr_n.step", "fcr_d_up.ramp", "fcr_ce.call_up"
BOTH = limited("fcr_n", "fcr_d_up")
# A part of the requirement's name, the plant for a value, and the values that pass and fail.
CASES = {
    "n-under": ("error, upwards", lambda x: run(N, STEP, gain=x), 0.951, 0.949),
    "n-over": ("error, upwards", lambda x: run(N, STEP, gain=x), 1.199, 1.201),
    "n-down": ("error, downwards", lambda x: off(N, STEP, 660, 960, x), 4.9, 5.2),
    "n-low": ("49.9 Hz: error in its lo", lambda x: off(LASTING_N, STEP, 700, 800, x), -4.9, -5.1),
    "n-high": ("49.9 Hz: error in its hi", lambda x: off(LASTING_N, STEP, 700, 800, x), 19, 21),
    "n-dip": ("50.1 Hz: deepest", lambda x: off(N, STEP, 700, 715, x), 4.9, 5.1),
    "n-asleep": ("49.9 Hz: deepest", lambda x: off(N, STEP, 360, 360 + x, -100), 10, 30),
    "n-slow": ("deepest", lambda x: run(N, STEP, lag_s=x), 70, 150),
    "d-under": ("Steady-state", lambda x: run(UP, RAMP, 0.5, gain=x), 0.951, 0.949),
    "d-over": ("Steady-state", lambda x: run(DOWN, "fcr_d_down.ramp", 0.5, gain=x), 1.199, 1.201),
    "d-low": ("lowest minute", lambda x: off(LASTING_UP, RAMP, 200, 900, x, 0.5), -4.9, -5.1),
    "d-with-n": ("FCR-N, at 49.7", lambda x: off(BOTH, RAMP, 1050, 1350, x, 0.5), -7.4, -7.6),
    "r2": ("Power after 7.5", lambda x: off(UP, RAMP, 695, 750, x, 0.5), -13.9, -14.1),
    "r2-held": ("Fall below", lambda x: off(UP, RAMP, 720, 722, x, 0.5), -4.9, -5.1),
    "r3": ("Energy in the", lambda x: run(UP, RAMP, 0.2, dead_s=x), 3.4, 3.6),
    "r4": ("overshoot", lingering, 4.8, 5.4),
    "static-over": ("Steady-state", lambda x: static(kw=x), 109.9, 110.1),
    "r5-peak": ("Peak", lambda x: static(peak_kw=x), 19.9, 20.1),
    "r5-begins": ("Response begins", lambda x: static(dead_s=x, step_s=0.5), 2.5, 3),
    "r6-waits": ("Release begins", lambda x: static(wait_s=x, release_s=41), 58, 56),
    "r6-ends": ("Release is complete", lambda x: static(release_s=x), 940, 955),
    "r7-10-s": ("release in 10 s", lambda x: static(release_s=x), 40.1, 39.9),
    "r7-1-s": ("release in 1 s", lambda x: static(drop_kw=x, release_s=800), 19.5, 20.5),
    "r8": ("distance", at_distance, 0.41, 0.407),
    "r8-turns": ("turns", lambda x: transfer("fcr_n", lambda s: cmath.exp(-x * s)), 1, 3),
    "r9": ("Performance", at_performance, 0.998, 1.001),
    "r10": ("Departure", distorted, 0.98, 1.02),
    "r11-under": ("under", lambda x: run(N, "fcr_n.linearity", gain=x), 0.951, 0.949),
    "r11-over": ("over", lambda x: run(DOWN, "fcr_d_down.linearity", gain=x), 1.099, 1.101),
    "r11-at-rest": ("under", lambda x: off(UP, "fcr_d_up.linearity", 960, 1080, x), -4.9, -5.1),
    "r11-dead-band": ("under", lambda x: dead_band(N, "fcr_n.linearity", x), 0.019, 0.021),
    "r11-relays": (
        "under",
        lambda x: shaped(UP, "fcr_d_up.linearity", lambda kw: round(kw * x / 100) * 100 / x),
        8,
        1,
    ),
    "r11-stages": (
        "Stages",
        lambda x: run(replace(N, stages={"fcr_n": x}), "fcr_n.linearity"),
        14,
        13,
    ),
    "aem-on": ("AEM came on", lambda x: energy(aem=(x, 10)), 4.1, 3.9),
    "aem-off": ("AEM went off", lambda x: energy(aem=(5, x)), 10.9, 11.1),
    "nem-off": ("NEM went off", lambda x: energy(nem=(x, x)), 19.1, 18.9),
    "nem-on": ("NEM off, in", lambda x: energy("fcr_n", nem=(x, 57.5)), 28.9, 28.6),
    "nem-power": ("formulas", lambda x: energy(share=x), 0.28, 0.36),
    "true-size": ("Usable energy", lambda x: energy(true_kwh=x), 45.2, 44.8),
    "not-limited": ("Usable energy", said_to_last, 170, 166),
    "ffr-49.7": ("1: least", lambda x: twice(delay_s=x), 1.3, 1.4),
    "ffr-49.6": ("1: least", lambda x: twice(trigger=(49.6, 1), delay_s=x), 1.0, 1.1),
    "ffr-49.5": ("1: least", lambda x: twice(trigger=(49.5, 0.7), delay_s=x), 0.7, 0.8),
    "ffr-short": ("1: least", lambda x: twice(hold_s=x), 5.8, 5.6),
    "ffr-long": ("1: least", lambda x: twice(support_s=30, hold_s=x), 30.8, 30.6),
    "ffr-again": ("2: least", lambda x: twice(second=x), 0.991, 0.989),
    "ffr-peak": ("1: overdelivery", lambda x: twice(peak_kw=x), 19.9, 20.1),
    "ffr-too-much": ("1: overdelivery", lambda x: twice(kw=x), 119.9, 120.1),
    "ffr-release": ("1: fastest", lambda x: twice(release_s=x), 5.05, 4.95),
    "ffr-recovery": ("1: recovery power", lambda x: twice(recovery_kw=x), 24.9, 25.1),
    "ffr-rest": ("first 15 s", lambda x: twice(recovers_s=x), 21.4, 21),
    "ffr-early": ("above the trigger", lambda x: twice(early_kw=x), 4.9, 5.1),
    "ce-under": ("power in call 1", lambda x: run(CE, CALL, gain=x), 0.991, 0.989),
    "ce-over": ("power in call 1", lambda x: run(CE, "fcr_ce.call_down", gain=x), 1.199, 1.201),
    "ce-low": ("minute of call 2", lambda x: off(CE, CALL, 2400, 2480, x), -4.9, -5.1),
    "ce-begins": ("First reaction", lambda x: run(CE, CALL, 1, dead_s=x), 2, 3),
    "ce-half": ("Half the power", lambda x: rise((0, 0), (x, 50), (30, 100)), 15, 16),
    "ce-linear": ("behind", lambda x: rise((0, 0), (15, 50), (24, x), (30, 100)), 75.1, 74.9),
    "ce-overshoot": ("Overshoot", lambda x: off(CE, CALL, 310, 320, x), 29.9, 30.1),
    "ce-transient": ("Transient: greatest", lambda x: off(CE, CALL, 350, 352, x), 29.9, 30.1),
    "ce-stationary": ("Stationary: greatest", lambda x: off(CE, CALL, 600, 602, x), 19.9, 20.2),
    "ce-dead-band": ("under", lambda x: dead_band(CE, "fcr_ce.linearity", x), 0.0101, 0.017),
    "ce-steep": ("over", lambda x: run(CE, "fcr_ce.linearity", gain=x), 1.26, 1.27),
    "afrr-under": ("power in call", lambda x: run(AFRR, "afrr_up.call", gain=x), 0.951, 0.949),
    "afrr-over": ("power in call", lambda x: run(AFRR, "afrr_up.call", gain=x), 1.099, 1.101),
    "afrr-begins": ("First reaction", lambda x: run(AFRR, "afrr_up.call", dead_s=x), 30, 32),
    "afrr-full": ("Within 10 %", lambda x: run(AFRR, "afrr_up.call", ramp_kw_s=x), 0.305, 0.29),
    "mfrr-full": ("Within 10 %", lambda x: run(MFRR, "mfrr_down.call", dead_s=x), 890, 910),
    "mfrr-band": ("values within", lambda x: off(MFRR, "mfrr_down.call", 1300, x, 19), 1410, 1430),
    "rate-n": ("between rows", lambda x: run(N, "fcr_n.sine_10", x).rate, 0.2, 0.25),
    "rate-d": ("between rows", lambda x: run(UP, "fcr_d_up.sine_10", x).rate, 0.1, 0.125),
    "rate-ce": ("between rows", lambda x: run(CE, "fcr_ce.linearity", x).rate, 1, 1.25),
    "rate-agreed": ("between rows", lambda x: run(AGREED, STEP, x).rate, 1, 1.25),
    "rows-lost": ("sparsest", thinned, 12, 13),
    "n-chop": ("Swing", lambda x: run(N, STEP, 1, law=chopped(x)), 9.9, 10.1),
    "r11-chop": ("Swing", lambda x: run(N, "fcr_n.linearity", 1, law=chopped(x)), 9.9, 10.1),
    "renewed": ("new values", lambda x: run(UP, RAMP, 0.5, edit=repeated(x)).rate, 2, 4),
    "r2-noise": ("Fall below", noisy_ramp, 0, 9),
    "ffr-noise": ("fastest", lambda x: twice(noise_kw=1.5, release_s=x), 6.2, 4.9),
    "ffr-noisy-power": ("1: least", lambda x: twice(noise_kw=0.7, kw=x), 102, 98.8),
    "ffr-noisy-rise": ("1: least", lambda x: twice(noise_kw=0.7, kw=101, delay_s=x), 1.0, 1.4),
    "ffr-noisy-dip": ("1: least", lambda x: twice(noise_kw=0.7, kw=101, peak_kw=x), 0, -2.5),
    "ce-noisy-band": ("Stationary: greatest", lambda x: noisy_call(CE, CALL, x), 16.5, 21),
    "afrr-noisy-wait": ("First", lambda x: noisy_call(AFRR, "afrr_up.call", dead_s=x), 29, 32),
    "baseline": ("baseline moving", mirrored_baseline, 0.049, 0.051),
    "meter-under": ("meter's changes", metered, 0.92, 0.88),
    "meter-over": ("meter's changes", metered, 1.08, 1.12),
    "meter-sine": ("meter's changes", lambda x: metered(x, "fcr_n.sine_10", step_s=0.5), 0.92, 0),
    "meter-hold": ("whole holds", lambda x: metered(1, dead=(500, x)), 600, 900),
    "meter-late": ("delay behind", lambda x: metered(1, RAMP, step_s=0.5, late_s=x), 2.5, 3),
    "meter-silent": ("connection meter", lambda x: metered(1, lost=x), 55, 70),
    "steps-nordic": ("Smallest step", lambda x: grid_in_steps(N, STEP, x), 0.005, 0.01),
    "steps-ce": ("Smallest step", lambda x: grid_in_steps(CE, "fcr_ce.linearity", x), 0.01, 0.02),
}


@pytest.mark.parametrize("case", CASES)
def test_a_requirement_is_met_just_within_its_limit_and_not_just_beyond(case):
    words, plant, *values = CASES[case]
    for value, is_met in zip(values, (True, False), strict=True):
        found = plant(value)
        named = [each for each in getattr(found, "requirements", found) if words in each.name]
        assert named
        assert all(each.passed for each in named) == is_met, named


@pytest.mark.parametrize(
    ("log", "lacks"),
    [
        (lambda: ffr(again_s=887), None),
        (lambda: ffr(again_s=900), "a second activation"),
        (lambda: twice(signal=(49.75, 49.65)), None),
        (lambda: twice(signal=(49.76, 49.68)), "just above the trigger"),
        (lambda: twice(signal=(49.72, 49.64)), "just below it"),
        (lambda: run(LASTING_N, STEP, steps=held(3, 898)), None),
        (lambda: run(LASTING_N, STEP, steps=held(3, 890)), "the endurance hold"),
        (lambda: run(BOTH, RAMP, 0.5, steps=lambda steps: steps[:7]), "with FCR-N on"),
    ],
)
def test_a_log_of_a_lesser_test_leaves_its_test_missing(log, lacks):
    unshown = log().unshown
    assert lacks in unshown if lacks else unshown is None


def held(index, hold_s):
    return lambda steps: (*steps[:index], replace(steps[index], hold_s=hold_s), *steps[index + 1 :])


def written(column, value, rows):
    def edit(trace):
        getattr(trace, column)[rows] = [value] * (rows.stop - rows.start)

    return edit


def steeper(steps):
    return tuple(replace(step, rate_per_s=0.3) if step.level == 49 else step for step in steps)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (lambda: run(N, STEP, steps=held(5, 285)), "held for 28"),
        (lambda: run(UP, RAMP, 0.2, steps=steeper), r"steeper than 0\.24"),
        (lambda: run(N, STEP, edit=written("signal", 49.5, slice(200, 320))), "strays"),
        (lambda: run(N, STEP, edit=written("power_kw", math.nan, slice(9, 10))), "finite"),
        (lambda: run(N, STEP, edit=written("time_s", 0, slice(9, 10))), "backwards"),
        (lambda: run(replace(N, measurement_lag_s=0), "fcr_n.sine_10", 1), "lag_s is 0"),
    ],
)
def test_a_log_that_could_flatter_is_not_judged(log, cause):
    with pytest.raises(LogError, match=cause):
        log()


def test_no_lag_is_added_where_the_meter_saw_the_signal():
    def edit(trace):
        trace.grid_hz = trace.signal[:1] + trace.signal[:-1]

    outcome = run(replace(N, measurement_lag_s=0), "fcr_n.sine_10", 0.2, edit=edit)
    assert outcome.sine.transfer == pytest.approx(1)


def test_the_meters_own_reading_is_not_the_generators_signal():
    def copied(trace):
        trace.grid_hz = trace.signal

    with pytest.raises(LogError, match="no copy"):
        run(replace(N, measurement_lag_s=0), "fcr_n.sine_10", 0.2, edit=copied)
    outcome = run(UP, RAMP, 0.2, edit=lambda trace: setattr(trace, "signal_late_s", 1))
    energy_s = next(each.figure for each in outcome.requirements if each.id == "R3")
    assert energy_s == pytest.approx(6.667 - 1, abs=0.01)


def test_a_fast_log_of_a_slow_register_shows_the_registers_rate():
    def edit(trace):
        trace.power_kw = [trace.power_kw[row - row % 5] for row in range(len(trace.power_kw))]

    assert run(N, "fcr_n.sine_15", 0.2, edit=edit).power_interval_s == pytest.approx(1)


@pytest.mark.parametrize(
    ("log", "kw"),
    [
        # TR reduces R1 of FCR-N and of dynamic FCR-D, R2, R3 and R9, and nothing else.
        (lambda: run(BOTH, RAMP, 0.5, gain=0.9), 0),
        (lambda: static(kw=94), 0),
        (lambda: static(dead_s=2, peak_kw=19, slow_kw=77.4), 90),
        (lambda: run(replace(N, is_all_stepped=True), "fcr_n.linearity", gain=0.9), 0),
        (lambda: run(N, "fcr_n.linearity", gain=0.9), 94.7),
        (lambda: twice(second=0.9), 90),
        (lambda: twice(second=0.8), 0),
        (lambda: twice(kw=78), 0),  # Its recovery of 20 kW is over a quarter of that.
        (lambda: off(MFRR, "mfrr_down.call", 3300, 4800, 10), 90),
        (lambda: off(MFRR, "mfrr_down.call", 3300, 4800, 20), 0),
    ],
)
def test_a_reduced_capacity_must_meet_the_other_limits(log, kw):
    assert capacity(100, log().requirements).qualified_kw == kw


@pytest.mark.parametrize("first", range(5))
def test_a_log_at_1_hz_is_recognised_whenever_its_rows_fall(first):
    def edit(trace):
        for column in (trace.time_s, trace.signal, trace.power_kw):
            column[:] = column[first::5]

    assert run(replace(UP, agreed_log_hz=1), RAMP, 0.2, edit=edit).passed


@pytest.mark.parametrize(("grid", "least_pct"), [("none", 0), ("calm", 0), ("follows", 100)])
def test_the_meters_delay_counts_unless_the_signal_went_through_it(grid, least_pct):
    fast = twice(delay_s=1.2)
    hz = fast.trace.signal
    grid_hz = {"none": [], "calm": [50.0] * len(hz), "follows": hz[:1] + hz[:-1]}[grid]
    subject = Subject({"ffr": 100}, ffr_support_s=5, meter_delay_s=0.22)
    found = judge(subject, fast.trial, replace(fast.trace, grid_hz=grid_hz, may_skip_meter=True))
    assert found.requirements[1].rounded == least_pct


def test_a_meter_that_the_log_shows_slower_than_was_assumed_counts_so():
    fast = twice()
    grid_hz = [50 + row // 10 % 2 / 1000 for row in range(len(fast.trace.time_s))]
    subject = Subject({"ffr": 100}, ffr_support_s=5, meter_delay_s=0.27, assumed_refresh_s=0.25)
    found = judge(subject, fast.trial, replace(fast.trace, grid_hz=grid_hz, may_skip_meter=True))
    assert (found.added_delay_s, found.passed) == (1.02, False)


@pytest.mark.parametrize(("rows", "is_late"), [(5, False), (20, True)])
def test_a_late_connection_meter_does_not_confirm_ffr(rows, is_late):
    fast = twice()
    trace = replace(fast.trace, second_kw=[-7] * rows + fast.trace.power_kw[:-rows])
    assert judge(Subject({"ffr": 100}, ffr_support_s=5), fast.trial, trace).is_meter_late == is_late
