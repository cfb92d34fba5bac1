"""Nordic FFR: each activation in the log, from the moment that the trigger is passed."""

from itertools import pairwise

from gateway.analysis.prequal.noise import Band, Noise
from gateway.analysis.prequal.phases import OtherTestError
from gateway.analysis.prequal.plan import Subject, Trial
from gateway.analysis.prequal.trace import LogError, Series, Trace
from gateway.analysis.prequal.verdict import Reduction, Requirement, ceiling, no_less_than

_RECOVERY_WAIT_S = 15
_REST_S = 2
_NEAR_HZ = 0.0505
_CYCLE_S = 905
"""It must be ready again after 15 min. The rest is for the signal's timing."""


def triggers_s(subject: Subject, trace: Trace) -> list[float]:
    """Passing the trigger again within a minute belongs to the same activation."""
    found: list[float] = []
    for time_s, (before_hz, hz) in zip(trace.time_s[1:], pairwise(trace.signal), strict=True):
        if hz <= subject.ffr_trigger_hz < before_hz and (not found or time_s > found[-1] + 60):
            found.append(time_s)
    below = sum(hz <= subject.ffr_trigger_hz for hz in trace.signal) / len(trace.signal)
    if not found or below > 0.5 or trace.signal[0] < 49.95 or max(trace.signal) > 50.05:
        raise OtherTestError(f"its signal does not dip from 50 Hz to {subject.ffr_trigger_hz:g} Hz")
    return found


def left_unshown(subject: Subject, trace: Trace) -> str | None:
    starts_s, lacks = triggers_s(subject, trace), []
    if not any(_tries_trigger(subject, trace, start_s) for start_s in starts_s):
        lacks.append("a step or a slow ramp from just above the trigger to just below it")
    if not any(after - before <= _CYCLE_S for before, after in pairwise(starts_s)):
        lacks.append("a second activation within 15 min")
    return ", and ".join(lacks) or None


def _tries_trigger(subject: Subject, trace: Trace, start_s: float) -> bool:
    """By a ramp of at most 0.2 Hz/s, or a wait in which a false start would show."""
    signal, trigger_hz = Series(trace.time_s, trace.signal), subject.ffr_trigger_hz
    before = signal.between(start_s - subject.ffr_full_s, start_s)
    is_ramp = len(set(before.values)) > 5 and min(before.changes(0.5)) >= -0.11
    has_waited = max(before.values) <= trigger_hz + _NEAR_HZ
    lowest_hz = min(signal.between(start_s, start_s + 0.2).values)
    return lowest_hz >= trigger_hz - _NEAR_HZ - 0.02 * is_ramp and (is_ramp or has_waited)


def moved_kw(trace: Trace) -> Series:
    """From the power at rest, since a logged baseline would hide the recovery."""
    power, first_s = trace.power, trace.time_s[0]
    return power.scaled(power.mean(first_s, max(first_s + _REST_S, trace.rest_end_s)), 1)


def is_meter_late(subject: Subject, trace: Trace) -> bool:
    """Whether the connection meter has yet to show the DERs' power when that is due."""
    rows = zip(trace.time_s, trace.second_kw, strict=False)
    known = [(time_s, kw) for time_s, kw in rows if kw is not None]
    if not known or subject.power.is_connection:
        return False
    meter, ders = Series([t for t, _ in known], [kw for _, kw in known]), moved_kw(trace)
    return any(
        meter.at(start_s + subject.ffr_full_s) - meter.mean(start_s - _REST_S, start_s)
        < 0.9 * ders.at(start_s + subject.ffr_full_s)
        for start_s in triggers_s(subject, trace)
    )


def _drawn(pct: Band) -> float:
    return max(-min(pct.low.values), 0)


def judge_ffr(subject: Subject, trial: Trial, trace: Trace, noise: Noise) -> list[Requirement]:
    starts_s = triggers_s(subject, trace)
    trace.require_unbroken(0.5)
    full_s, support_s = subject.ffr_full_s, subject.ffr_support_s
    first_s, needed_s = trace.time_s[0], full_s + support_s + _RECOVERY_WAIT_S
    if starts_s[0] < first_s + _REST_S or starts_s[-1] + needed_s > trace.time_s[-1]:
        raise LogError(f"it needs {_REST_S} s before the trigger and {needed_s:g} s after it")
    pct = moved_kw(trace).scaled(0, trial.capacity_kw / 100)
    noise = noise.of(100, max(_REST_S, trace.rest_end_s - first_s))
    waits_s = [first_s, *(start_s - 10 for start_s in starts_s[1:])]
    early = max(
        max(noise.band(pct.between(wait_s, start_s - 0.1), "any").high.values)
        for wait_s, start_s in zip(waits_s, starts_s, strict=True)
    )
    found = [ceiling("FFR", "Response above the trigger", early, 5)]
    ends_s = [*starts_s[1:], trace.time_s[-1]]
    for number, (start_s, end_s) in enumerate(zip(starts_s, ends_s, strict=True), 1):
        which = f"Activation {number}:"
        supported_s = start_s + full_s + support_s
        around, whole = pct.between(start_s, supported_s + 1), pct.between(start_s, end_s)
        minimum = min(
            min(each.band(around).low.between(start_s + full_s, supported_s).values)
            for each in (noise, noise.brief())
        )
        peak = max(
            *noise.band(around, "any").high.values,
            *noise.brief().band(whole).high.values,
        )
        after = noise.band(whole, "any").between(supported_s, end_s)
        # More than was tested is not bought, so it is overdelivery too.
        over = 100 * (peak / min(minimum, 100) - 1) if minimum > 1 else None
        held = f"{which} least power from {full_s:g} s on, for {support_s:g} s"
        found += [
            Requirement("FFR", held, minimum, "%", 99, None, Reduction("steady", 0, minimum / 100)),
            Requirement(
                "FFR", f"{which} overdelivery", over, "%", None, 20, no_less_than(peak / 120)
            ),
            ceiling("FFR", f"{which} recovery power", _drawn(after), 25),
        ]
        if support_s < 30:
            released = noise.of(100).band(whole).between(supported_s, end_s)
            fall = released.steepest_fall(1, floor=0)
            waiting = pct.between(supported_s, supported_s + _RECOVERY_WAIT_S)
            drawn = _drawn(noise.band(waiting, "any"))
            found += [
                ceiling("FFR", f"{which} fastest release in 1 s", fall, 20),
                ceiling("FFR", f"{which} recovery in the first 15 s", drawn, 5),
            ]
    return found
