"""A limited energy reservoir by the rule (TR 3.5, Tables 10 and 11), and as its log shows it.

Times are minutes of full activation. None of these limits is taken from the site file.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from gateway.analysis.prequal.trace import Series, Trace
from gateway.analysis.prequal.verdict import Requirement

AEM_ON_MIN, AEM_OFF_MIN = 5.0, 10.0
_SOC_STEP_PCT = 1.0
_LOSSES = 0.9
"""Of the energy in the cells, this much must be seen at the terminals."""


class Limits(NamedTuple):
    energy_min: float
    nem_on_min: float
    nem_off_min: float
    nem_share: float
    max_nem_share: float


LIMITS = {
    "fcr_n": Limits(60, 30, 57.5, 0.34, 0.5),
    "fcr_d_up": Limits(20, 20, 20, 0.2, 0.34),
    "fcr_d_down": Limits(20, 20, 20, 0.2, 0.34),
}


@dataclass(frozen=True, slots=True)
class Reservoir:
    capacity_kwh: float
    empty_pct: float = 0.0
    full_pct: float = 100.0
    needed_kwh: float | None = None
    """What must be usable. None where other DERs share the power, which hides the storage's."""

    def ends_pct(self, product: str, sold_kw: Mapping[str, float]) -> tuple[float, float]:
        """Where the product's own energy ends. FCR-N must leave FCR-D's alone."""
        if product != "fcr_n":
            return self.empty_pct, self.full_pct
        up_pct, down_pct = (
            self.pct(sold_kw.get(each, 0), LIMITS[each].energy_min)
            for each in ("fcr_d_up", "fcr_d_down")
        )
        return self.empty_pct + up_pct, self.full_pct - down_pct

    def pct(self, kw: float, minutes: float) -> float:
        return 100 * kw * minutes / 60 / self.capacity_kwh


def judge_switching(
    reservoir: Reservoir, product: str, sold_kw: Mapping[str, float], trace: Trace
) -> Iterator[Requirement]:
    """The state of charge at which NEM and AEM switched, to within 1 min or 1 % of charge."""
    limits, states = LIMITS[product], trace.states[product]
    low_pct, high_pct = reservoir.ends_pct(product, sold_kw)
    minute_pct = reservoir.pct(sold_kw[product], 1)
    slack = round(max(1.0, 1 / minute_pct), 2)

    def left_min(row: int) -> float:
        up_pct, down_pct = trace.soc_pct[row] - low_pct, high_pct - trace.soc_pct[row]
        ways = {"fcr_d_up": up_pct, "fcr_d_down": down_pct}
        return ways.get(product, min(up_pct, down_pct)) / minute_pct

    def switched(flags: list[bool], to: bool) -> list[int]:
        return [row for row in range(1, len(flags)) if flags[row] is to is not flags[row - 1]]

    for word, to, rule_min in (("came on", True, AEM_ON_MIN), ("went off", False, AEM_OFF_MIN)):
        found = [left_min(row) for row in switched(states.aem, to)]
        worst = max(found, key=lambda minutes: abs(minutes - rule_min), default=None)
        name = f"Energy left when AEM {word}"
        yield Requirement("R12", name, worst, "min", rule_min - slack, rule_min + slack)

    calm, outside_s = [], trace.time_s[0]
    for row, (time_s, hz) in enumerate(zip(trace.time_s, trace.signal, strict=True)):
        if not 49.9 < hz < 50.1:
            outside_s = time_s
        elif time_s > outside_s + 5:
            calm.append(row)
    idle = min((left_min(row) for row in calm if not states.nem[row]), default=None)
    name = "Least energy left with NEM off, in the normal band"
    yield Requirement("R12", name, idle, "min", limits.nem_on_min - slack)
    ended = min(map(left_min, set(switched(states.nem, False)).intersection(calm)), default=None)
    name = "Energy left when NEM went off, in the normal band"
    yield Requirement("R12", name, ended, "min", limits.nem_off_min - slack)


def judge_size(
    reservoir: Reservoir,
    trace: Trace,
    spans_s: list[tuple[float, float]],
    others_kw: float,
    is_limited: bool,
) -> Iterator[Requirement]:
    """A capacity is only typed, so the step that moved the charge furthest measures it.

    Storage that is said to be too large for an energy test is caught by its endurance hold.
    `others_kw` is the part of the logged power that is not the storage's.
    """
    if reservoir.needed_kwh is None or not trace.soc_pct:
        return
    soc, power = Series(trace.time_s, trace.soc_pct), Series(trace.time_s, trace.power_kw)
    start_s, end_s = max(spans_s, key=lambda span: abs(soc.at(span[0]) - soc.at(span[1])))
    usable_kwh, fall_pct = None, soc.at(start_s) - soc.at(end_s)
    if abs(fall_pct) > _SOC_STEP_PCT:
        # A large storage moves so little that a register's rounding counts.
        fall_pct -= 0 if is_limited else math.copysign(_SOC_STEP_PCT, fall_pct)
        drawn_kwh = (power.mean(start_s, end_s) - others_kw) * (end_s - start_s) / 3600
        usable_kwh = drawn_kwh / fall_pct * (reservoir.full_pct - reservoir.empty_pct)
    elif not is_limited:
        return
    name = "Usable energy, from the power and the state of charge"
    yield Requirement("LER", name, usable_kwh, "kWh", round(_LOSSES * reservoir.needed_kwh, 3))
