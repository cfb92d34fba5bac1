"""Finds a test's steps in the logged signal, so that a log may start anywhere and hold longer."""

from dataclasses import dataclass
from itertools import groupby, pairwise
from statistics import median

from gateway.analysis.prequal.plan import Trial
from gateway.analysis.prequal.trace import LogError, Series, Trace

STEADY_S = 60.0
"""TR names no window for a steady state; public evaluators take the last minute."""
_LEVEL_HZ = 0.006
_MIN_PLATEAU_S = 0.9
_PASSING = 0.2
"""A signal that stays for less than this share of most holds only passes through their levels."""


class OtherTestError(LogError):
    """The signal is not this test's at all."""


@dataclass(frozen=True, slots=True)
class Phase:
    level: float
    start_s: float
    end_s: float

    @property
    def steady_s(self) -> float:
        return min(STEADY_S, (self.end_s - self.start_s) / 2)

    def steady(self, series: Series) -> float:
        return series.mean(self.end_s - self.steady_s, self.end_s)


@dataclass(frozen=True, slots=True)
class _Plateau:
    level: float
    first: int
    last: int


def find_phases(trace: Trace, trial: Trial) -> list[Phase]:
    """One phase for each step. An energy test may be cut short, and FCR-D's may lack FCR-N's."""
    min_steps = {"energy": 2, "ramp": min(7, len(trial.steps))}.get(trial.kind)
    tolerance = 0.02 * trial.capacity_kw if trial.activated else _LEVEL_HZ
    levels = [step.level for step in trial.steps]
    plateaus = _plateaus(trace, trial, tolerance)
    seen = [plateau.level for plateau in plateaus]
    for first in range(len(seen)):
        run = seen[first : first + len(levels)]
        if run == levels[: len(run)] and len(run) >= (min_steps or len(levels)):
            phases = _timed(trace, trial, plateaus[first : first + len(run)], tolerance)
            pairs = zip(phases, trial.steps, strict=False)
            if median((p.end_s - p.start_s) / (s.short_s or s.hold_s) for p, s in pairs) < _PASSING:
                continue
            _require_shape(trace, trial, phases, plateaus[first:], tolerance)
            _require_holds(trace, trial, phases if len(run) == len(levels) else phases[:-1])
            return phases
    raise OtherTestError(f"its signal does not go through {', '.join(f'{x:g}' for x in levels)}")


def left_unshown(trace: Trace, trial: Trial) -> str | None:
    """What a log lacks if it is of a shorter variant of its test."""
    if not any(step.short_s for step in trial.steps):
        return None
    phases = find_phases(trace, trial)
    if len(phases) < len(trial.steps):
        return "the two last ramps, with FCR-N on"
    for step, phase in zip(trial.steps, phases, strict=True):
        if step.short_s and phase.end_s - phase.start_s < _min_hold_s(trace, step.hold_s):
            return f"the endurance hold of {step.hold_s:g} s"
    return None


def _plateaus(trace: Trace, trial: Trial, tolerance: float) -> list[_Plateau]:
    levels, times = [step.level for step in trial.steps], trace.time_s
    nearest = {value: min(levels, key=lambda x: abs(x - value)) for value in set(trace.signal)}
    held = [nearest[x] if abs(nearest[x] - x) <= tolerance else None for x in trace.signal]
    # A slow log may have a single row at the level where the signal turns back.
    turns = {
        (before.level, step.level)
        for before, step, after in zip(trial.steps, trial.steps[1:], trial.steps[2:], strict=False)
        if before.level == after.level and step.hold_s < 10
    }
    found: list[_Plateau] = []
    turn, end = None, 0
    for level, rows in groupby(held):
        first, end = end, end + len([*rows])
        if level is None:
            continue
        if times[end - 1] - times[first] < _MIN_PLATEAU_S:
            if found and (found[-1].level, level) in turns:
                turn = _Plateau(level, first, end - 1)
            continue
        if found and found[-1].level == level:
            if turn:
                found.append(turn)
            else:
                first = found.pop().first
        found.append(_Plateau(level, first, end - 1))
        turn = None
    return found


def _timed(trace: Trace, trial: Trial, plateaus: list[_Plateau], tolerance: float) -> list[Phase]:
    times = trace.time_s
    edges_s = [times[plateaus[0].first]]
    for before, step in zip(plateaus[:-1], trial.steps[1:], strict=False):
        moved = before.last + 1
        edge_s = times[moved]
        if step.rate_per_s:
            # The ramp began between two samples, or while still within the level's tolerance.
            earliest_s = times[before.last] - tolerance / step.rate_per_s
            edge_s -= abs(trace.signal[moved] - before.level) / step.rate_per_s
            edge_s = max(edge_s, earliest_s)
        edges_s.append(edge_s)
    edges_s.append(times[-1])
    return [
        Phase(plateau.level, start_s, min(next_s, times[plateau.last]))
        for plateau, (start_s, next_s) in zip(plateaus, pairwise(edges_s), strict=True)
    ]


def _require_shape(
    trace: Trace, trial: Trial, phases: list[Phase], plateaus: list[_Plateau], tolerance: float
) -> None:
    """A signal that is steeper or stronger than the rule's would flatter the plant."""
    level = phases[0].level
    for step, phase, plateau in zip(trial.steps, phases, plateaus, strict=False):
        held = trace.signal[plateau.first : plateau.last + 1]
        if sum(abs(value - step.level) > tolerance for value in held) > 0.05 * len(held):
            raise LogError(f"its signal strays from {step.level:g} while that is to be held")
        if step.rate_per_s:
            ramp_s = (abs(step.level - level) - tolerance) / step.rate_per_s
            if trace.time_s[plateau.first] - phase.start_s < 0.9 * ramp_s - 0.05:
                raise LogError(
                    f"its ramp to {step.level:g} Hz is steeper than {step.rate_per_s:g} Hz/s"
                )
        level = step.level


def _min_hold_s(trace: Trace, hold_s: float) -> float:
    """Each end of a hold may fall between two rows."""
    row_s = (trace.time_s[-1] - trace.time_s[0]) / (len(trace.time_s) - 1)
    return hold_s - 2 * row_s - min(0.05 * hold_s, 2.0)


def _require_holds(trace: Trace, trial: Trial, phases: list[Phase]) -> None:
    for number, (step, phase) in enumerate(zip(trial.steps, phases, strict=False)):
        # A log may begin late in the wait before a test, which is all that its first step is.
        min_s = _min_hold_s(trace, (step.short_s or step.hold_s) * (1 if number else 0.3))
        if (held_s := phase.end_s - phase.start_s) < min_s:
            unit = "kW" if trial.activated else "Hz"
            raise LogError(
                f"{step.level:g} {unit} is held for {held_s:.0f} s, "
                f"where {trial.name} needs {step.short_s or step.hold_s:g} s"
            )
