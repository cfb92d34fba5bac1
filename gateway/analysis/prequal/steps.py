"""FCR-N's step test (R1, TR 3.1.1) and the linearity steps (R11, TR 3.4.2)."""

import math
from dataclasses import dataclass, replace

from gateway.analysis.prequal.holds import FCR_N, judge_hold, judge_swing
from gateway.analysis.prequal.noise import Noise
from gateway.analysis.prequal.phases import STEADY_S, Phase, find_phases
from gateway.analysis.prequal.plan import NORDIC_FCR, Subject, Trial, droop
from gateway.analysis.prequal.trace import Trace
from gateway.analysis.prequal.verdict import Reduction, Requirement, steady_state

_LATEST_S = 180
"""A stair may last 4 min, of which the last is judged. Of a longer one, all from then on is."""


def judge_steps(_: Subject, trial: Trial, trace: Trace, noise: Noise) -> list[Requirement]:
    before, up, down, after = find_phases(trace, trial)[2:]
    base_kw = (before.steady(trace.response) + after.steady(trace.response)) / 2
    errors, holds, noise = [], [], noise.of(1, before.steady_s + after.steady_s)
    for way, sign, hold in (("upwards", 1, up), ("downwards", -1, down)):
        share = trace.response.scaled(base_kw, sign * trial.capacity_kw)
        name = f"Steady-state error, {way}"
        errors.append(
            steady_state("R1", name, hold.steady(share), noise.margin(hold.steady_s), 0.2, 0.9)
        )
        holds += judge_hold("R1", share, noise, hold, FCR_N, 0.2, 0.9)
    return [*errors, *holds, judge_swing("R1", trial, trace, (before, up, down, after))]


@dataclass(frozen=True, slots=True)
class Stair:
    """The range of the 10 s mean in a step's last minute, in percent of capacity."""

    hz: float
    wanted_pct: float
    min_pct: float
    max_pct: float
    way: int
    """The sign of an activation. FCR-N at 50 Hz has none, so any error there is overdelivery."""

    def widened(self, margin: float) -> "Stair":
        """A negative margin moves each end towards the droop line, and no further."""
        low, high = self.min_pct - margin, self.max_pct + margin
        if margin < 0:
            low = min(low, max(self.wanted_pct, self.min_pct + margin))
            high = max(high, min(self.wanted_pct, self.max_pct - margin))
        return replace(self, min_pct=low, max_pct=high)

    def errors_pct(self) -> list[float]:
        """Positive is away from zero."""
        errors = [self.min_pct - self.wanted_pct, self.max_pct - self.wanted_pct]
        return [self.way * error if self.way else abs(error) for error in errors]


def _judged(subject: Subject, trial: Trial, phases: list[Phase]) -> list[Phase]:
    """Static FCR-D holds what it has activated until the frequency is normal again (R6)."""
    return phases[1:5] if trial.product in subject.static else phases[1:]


def stairs(subject: Subject, trial: Trial, trace: Trace) -> list[Stair]:
    phases = find_phases(trace, trial)
    response = trace.response.scaled(phases[0].steady(trace.response), trial.capacity_kw / 100)
    found = []
    for phase in _judged(subject, trial, phases):
        from_s = min(phase.end_s - STEADY_S, phase.start_s + _LATEST_S)
        means = response.between(from_s, phase.end_s).moving_means(10)
        wanted_pct = 100 * droop(trial.product, phase.level)
        way = (phase.level < 50) - (phase.level > 50)
        found.append(Stair(phase.level, wanted_pct, min(means), max(means), way))
    return found


def _reductions(trial: Trial, found: list[Stair], over: float) -> tuple[Reduction, Reduction]:
    """The droop line and its tolerance are those of the capacity that is left."""
    floor = {"fcr_n": 0.9, "fcr_ce": 0.0}.get(trial.product, 0.75)
    maximum, minimum = math.inf, 0.0
    for stair in found:
        wanted, errors = abs(stair.wanted_pct), stair.errors_pct()
        minimum = max(minimum, (wanted + max(errors)) / (wanted + over))
        if wanted > 5:
            maximum = min(maximum, (wanted + min(errors)) / (wanted - 5))
    return Reduction("steady", floor, maximum), Reduction("steady", floor, math.inf, minimum)


def judge_linearity(
    subject: Subject, trial: Trial, trace: Trace, noise: Noise
) -> list[Requirement]:
    margin = noise.of(100, STEADY_S).margin(10)
    found_stairs = [stair.widened(margin) for stair in stairs(subject, trial, trace)]
    errors = [error for stair in found_stairs for error in stair.errors_pct()]
    # Continental FCR may overfulfil by a fifth.
    id, over = ("R11", 10) if trial.product in NORDIC_FCR else ("Droop", 20)
    # Where TR itself asks for R11, it gives it no reduction factor.
    is_the_rules = id == "R11" and (subject.is_all_stepped or trial.product in subject.static)
    under_by, over_by = (None, None) if is_the_rules else _reductions(trial, found_stairs, over)
    name = "Linearity: furthest {} the droop line"
    found = [
        Requirement(id, name.format("under"), min(errors), "%", -5, None, under_by),
        Requirement(id, name.format("over"), max(errors), "%", None, over, over_by),
        judge_swing(id, trial, trace, _judged(subject, trial, find_phases(trace, trial))),
    ]
    stages = subject.min_stages if trial.is_high_droop else subject.stages
    return found + judge_stages(trial.product, stages.get(trial.product))


def judge_stages(product: str, stages: int | None) -> list[Requirement]:
    if stages is None:
        return []
    minimum = 14 if product == "fcr_n" else 7
    return [Requirement("R11", "Stages, from the site file", stages, "", minimum=minimum)]
