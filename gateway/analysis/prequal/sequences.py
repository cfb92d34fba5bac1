"""The test signals, as the rules tabulate them.

Nordic FCR: Technical Requirements for Frequency Containment Reserve Provision in the Nordic
Synchronous Area, v1.1 (2025), "TR" here. Germany: the double-hump call of 2018.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum

SINE_HZ = 0.1
SINE_PERIODS = {10: 20, 15: 15, 25: 10, 40: 7, 50: 7, 60: 7, 70: 7, 90: 7, 150: 4, 300: 3}
"""Each period in seconds, and how many are run."""
STATIONARY_PERIODS = dict.fromkeys(SINE_PERIODS, 5) | {150: 3, 300: 2}
CALL_CHANGE_S = {"fcr_ce": 30, "afrr": 300, "mfrr": 900}


class Until(Enum):
    """What an energy-management step waits for, beyond its minimum time."""

    NEM_FULL = "NEM at full power for 1 min"
    NEM_FULL_AGAIN = "both off, then NEM at full power for 1 min"
    AEM_SETTLED = "AEM on for 5 min"
    BOTH_OFF = "NEM and AEM off"


@dataclass(frozen=True, slots=True)
class Step:
    level: float
    """Hz or, for aFRR and mFRR, kW."""
    hold_s: float
    """From the start of the change to the start of the next."""
    rate_per_s: float | None = None
    period_s: int | None = None
    until: Until | None = None
    short_s: float | None = None
    """The hold in the variant of the test that does not show endurance."""

    def value(self, previous: float, elapsed_s: float) -> float:
        if self.period_s:
            return self.level + SINE_HZ * math.sin(math.tau * elapsed_s / self.period_s)
        if self.rate_per_s and self.rate_per_s * elapsed_s < abs(self.level - previous):
            return previous + math.copysign(self.rate_per_s * elapsed_s, self.level - previous)
        return self.level


Steps = tuple[Step, ...]


def mirrored(steps: Steps) -> Steps:
    """FCR-D down from FCR-D up."""
    return tuple(replace(step, level=round(100 - step.level, 3)) for step in steps)


def fcr_n_steps(limited: bool) -> Steps:
    """TR 3.1.1. Without an energy limit, the long holds show endurance."""
    up, down = (Step(hz, 300 if limited else 900, short_s=300) for hz in (49.9, 50.1))
    return Step(50, 30), Step(49.95, 30), Step(50, 300), up, down, Step(50, 300)


def fcr_d_ramps(limited: bool, with_fcr_n: bool) -> Steps:
    """TR 3.1.2. The speeds and targets are kept; TR's printed ramp ends contradict them."""
    steps = (
        Step(49.9, 30),
        Step(49.45, 4.9, 0.14),
        Step(49.9, 55.1, 0.09),
        Step(49.5, 300 if limited else 900, 0.24, short_s=300),
        Step(49.9, 300, 0.24),
        Step(49.0, 60, 0.24),
        Step(50.0, 300, 0.24),
    )
    return (*steps, Step(49.7, 300, 0.24), Step(49.89, 300, 0.24)) if with_fcr_n else steps


def static_ramps(limited: bool) -> Steps:
    """TR 3.1.3, with the endurance hold."""
    full = Step(49.5, 1800 if limited else 900, 0.24, short_s=60)
    return Step(49.9, 180), full, Step(49.9, 1200, 0.24)


def sine(centre_hz: float, period_s: int) -> Steps:
    """TR 3.2, after a pause in which the response to the centre settles."""
    return Step(centre_hz, 10), Step(centre_hz, period_s * SINE_PERIODS[period_s], None, period_s)


def fcr_n_linearity() -> Steps:
    """TR 3.4.2."""
    stairs = (*range(0, -5, -1), *range(-5, 5), *range(5, -1, -1))
    return tuple(Step(round(50 + 0.02 * stair, 2), 120) for stair in stairs)


def fcr_d_linearity() -> Steps:
    return tuple(Step(hz, 120) for hz in (49.9, 49.8, 49.7, 49.6, 49.5, 49.6, 49.7, 49.8, 49.91))


def fcr_ce_linearity() -> Steps:
    """The rule has no such test. Its first step lies just past the 10 mHz that may be ignored."""
    offsets_hz = (0, -0.016, -0.05, -0.1, -0.15, 0.016, 0.05, 0.1, 0.15, 0)
    return tuple(Step(round(50 + hz, 3), 120) for hz in offsets_hz)


def fcr_n_energy() -> Steps:
    """TR 3.5.3."""
    table = (
        (50.00, 2, None),
        (50.09, 28, Until.NEM_FULL),
        (50.11, 6, None),
        (50.09, 2.5, None),
        (50.11, 7.5, Until.AEM_SETTLED),
        (50.09, 10, None),
        (49.91, 60, Until.NEM_FULL_AGAIN),
        (49.89, 5, None),
        (49.91, 2.5, None),
        (49.89, 10, Until.AEM_SETTLED),
        (49.91, 10, None),
        (50.00, 30, Until.BOTH_OFF),
    )
    return tuple(Step(hz, 60 * minutes, until=until) for hz, minutes, until in table)


def fcr_d_energy() -> Steps:
    """The test starts so near the NEM threshold that the first ten minutes pass it."""
    return (
        Step(49.91, 30),
        Step(49.5, 600),
        Step(49.91, 150),
        Step(49.5, 900, until=Until.AEM_SETTLED),
        Step(49.91, 900, until=Until.BOTH_OFF),
    )


def ffr_steps(trigger_hz: float) -> Steps:
    """To just above the trigger, then briefly past it; and the same again after 15 minutes."""
    near, past = Step(round(trigger_hz + 0.02, 3), 10), Step(round(trigger_hz - 0.02, 3), 3)
    return Step(50, 10), near, past, Step(50, 887), near, past, Step(50, 90)


def double_hump(kind: str, rest: float, called: float) -> Steps:
    """FCR is called for 15 min; aFRR and mFRR for their time to change and 10 min more."""
    hold_s = 900 if kind == "fcr_ce" else CALL_CHANGE_S[kind] + 600
    return Step(rest, 300), *(Step(called, hold_s), Step(rest, hold_s)) * 2
