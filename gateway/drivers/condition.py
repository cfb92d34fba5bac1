"""From a device's state, fault and limit points to its condition."""

import math
from collections.abc import Container, Iterator, Mapping

from gateway.config.condition import LIMITS
from gateway.config.point import Point
from gateway.config.profile import Profile
from gateway.drivers.screening import Confirmed, Level, Mains
from gateway.drivers.zero_fill import ZeroFill
from gateway.flexframe.reading import Condition, Hindrance

WAKING_S = 60.0
"""A device that a setpoint wakes may pass through its `waking` states for this long."""
_SIDES = ("charge", "discharge")
_STATES = ("state", "islanded")
_WAY_OUT = '; if it does run, override = ["state"] disregards that'


def holds(point: Point, value: float) -> bool:
    return value in point.when if point.when else value != 0


def meanings(name: str, point: Point, value: float) -> list[str]:
    """What a fault or a warning that holds is called: by each of its bits, or by its value."""
    code = int(value)
    if not point.bits:
        is_flag = point.type == "bit" or (point.mask and not point.when)
        return [point.names.get(code, name if is_flag else f"{name} {code}")]
    bits = [bit for bit in range(16 * point.words) if code >> bit & 1]
    return [point.bits.get(bit, f"{name} bit {bit}") for bit in bits]


class ConditionWatch:
    """A point that goes missing keeps its value for `stale_s`, and then sets the DER aside.

    An `optional` point that is missing tells nothing.
    """

    def __init__(
        self,
        hold_s: float,
        stale_s: float,
        sleeps_off_grid: bool,
        heeds_state: bool = True,
        heeds_zeros: bool = True,
    ) -> None:
        """PV `sleeps_off_grid`: it opens its relays at night, and that is nothing to report."""
        self.is_asleep = self.is_unsure = False
        self._hold_s, self._stale_s, self._sleeps_off_grid = hold_s, stale_s, sleeps_off_grid
        self._disregarded = () if heeds_state else _STATES
        self._zero_fill = ZeroFill(hold_s, heeds_zeros)
        self._profile: Profile | None = None
        self._roles: dict[str, str] = {}
        self._points: Mapping[str, Point] = {}
        self._given: dict[str, tuple[float, float]] = {}
        self._said: dict[str, float] = {}
        self._mains, self._ready_at = Mains(), -math.inf
        self._taken_at = self._judged_at = -math.inf
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._hindrance = Confirmed[Hindrance | None](self._hold_s, None)
        self._off_grid = Confirmed[str | None](self._hold_s, None)
        self._alarms = Confirmed[tuple[str, ...]](self._hold_s, ())
        self._limits = {side: Level(self._hold_s) for side in _SIDES}
        self._condition: Condition | None = None

    def take(self, now: float, profile: Profile, values: Mapping[str, float | None]) -> Condition:
        if profile is not self._profile:
            self._profile, self._points, self._condition = profile, profile.points, None
            roles = profile.roles.items()
            self._roles = {name: role for name, role in roles if role not in self._disregarded}
        if now - self._taken_at > self._stale_s:
            self._start_afresh()
        self._taken_at = now
        said = self._still_valid(now, values)
        if self._condition and said == self._said and self._is_settled(now):
            return self._condition
        self._said = said
        self.is_asleep = any(value in point.asleep for _, point, value in self._of("state"))
        faults = self._meanings("fault")
        is_islanded = bool(self._meanings("islanded"))
        off_grid = self._off_the_grid(now, faults, is_islanded)
        telling = self._zero_fill.without(now, self._points, said, values.get("soc"))
        self._condition = Condition(
            self._limits["charge"].take(now, self._limit_kw("charge", telling)),
            self._limits["discharge"].take(now, self._limit_kw("discharge", telling)),
            self._hindrance.take(now, self._hindered(now, faults, is_islanded)),
            self._off_grid.take(now, off_grid),
            self._alarms.take(now, tuple(dict.fromkeys(faults + self._meanings("warning")))),
            seems_off_grid=off_grid is not None,
            has_only_zeros=self._zero_fill.in_doubt,
        )
        self.is_unsure = any(
            each.is_unsure for each in (self._hindrance, self._off_grid, self._alarms)
        )
        self.is_unsure |= any(limit.is_unsure for limit in self._limits.values())
        self._judged_at = now
        return self._condition

    def _is_settled(self, now: float) -> bool:
        """Most polls of a fast meter bring nothing new, and they are on the way to a write."""
        return not self.is_unsure and now - self._judged_at < self._hold_s

    def _still_valid(self, now: float, values: Mapping[str, float | None]) -> dict[str, float]:
        said = {}
        for name in self._roles:
            if (value := values.get(name)) is not None:
                self._given[name] = now, value
            if (given := self._given.get(name)) and now - given[0] <= self._stale_s:
                said[name] = given[1]
        return said

    def _of(self, role: str) -> Iterator[tuple[str, Point, float]]:
        for name, value in self._said.items():
            if self._roles[name] == role:
                yield name, self._points[name], value

    def _meanings(self, role: str) -> list[str]:
        held = [each for each in self._of(role) if holds(*each[1:])]
        return [meaning for each in held for meaning in meanings(*each)]

    def _limit_kw(self, side: str, telling: Container[str]) -> float:
        limits_kw = [abs(kw) for name, _, kw in self._of(f"max_{side}_power") if name in telling]
        currents = [amps for name, _, amps in self._of(f"max_{side}_current") if name in telling]
        for *_, volts in self._of("dc_voltage"):
            limits_kw += [abs(amps * volts) / 1000 for amps in currents]
        return min(limits_kw, default=math.inf)

    def _hindered(self, now: float, faults: list[str], is_islanded: bool) -> Hindrance | None:
        if faults:
            return "der_faulted", f"is faulted, and reports: {', '.join(dict.fromkeys(faults))}"
        if self.is_asleep and self._sleeps_off_grid:
            return None
        if not all(holds(point, value) for _, point, value in self._of("connected")):
            return "der_no_car", "has no car"
        if unready := self._unready(now):
            return "der_not_ready", f"is not ready: {unready}{self._way_out()}"
        if is_islanded:
            why = "it is islanded, or disconnected from the grid"
            return "der_not_ready", f"is not ready: {why}{self._way_out()}"
        for name, role in () if self.is_asleep else self._roles.items():
            is_needed = role in ("state", "fault", "connected", "islanded", "dc_voltage", *LIMITS)
            if is_needed and not (name in self._said or self._points[name].optional):
                return "der_value_missing", f"does not report its {name}"
        return None

    def _way_out(self) -> str:
        """Optional states that are all 0 may only be filled with zeros."""
        states = [each for role in _STATES for each in self._of(role)]
        return _WAY_OUT if all(point.optional and not value for _, point, value in states) else ""

    def _unready(self, now: float) -> str | None:
        is_waking = False
        if self._hindrance.value:
            self._ready_at = -math.inf
        for name, point, value in self._of("state"):
            if value in point.waking and now - self._ready_at < WAKING_S:
                is_waking = True
            elif value not in point.ready and value not in point.asleep:
                label = point.names.get(int(value))
                return f"its {name} is {value:.10g}" + (f", {label}" if label else "")
        self._ready_at = self._ready_at if is_waking else now
        return None

    def _off_the_grid(self, now: float, faults: list[str], is_islanded: bool) -> str | None:
        if phases := list(self._of("voltage")):
            is_proven = not all(point.optional for _, point, _ in phases)
            if self._mains.is_lost(now, max(volts for *_, volts in phases), is_proven):
                return "has lost its voltage"
        if is_islanded:
            return "is islanded, or disconnected from the grid"
        return "is faulted" if faults else None
