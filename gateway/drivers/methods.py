"""Control methods: the writes that ask a device for a power. A profile names one.

A step is the points of one request. Steps are written in order, and only where they changed.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.config.devices import DerSettings
from gateway.config.profile import Profile


class Step(NamedTuple):
    values: Mapping[str, float]
    follows: bool = False
    """Written whenever a step before it was, since the device acts only on this one."""
    afresh: bool = False
    """Written even if unchanged, since the next step enables it and the device may have lost it."""
    unless: Mapping[str, float] | None = None
    """Left out if the device is found to hold these."""


class Method:
    def __init__(self, profile: Profile, der: DerSettings) -> None:
        self.profile, self._der = profile, der

    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        raise NotImplementedError


class Switched(Method):
    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        return [Step({"switch": float(power_kw != 0)})]


class Signed(Method):
    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        return [Step({"power_setpoint": power_kw})]


class PerPhase(Method):
    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        phases = self._der.phases
        return [Step({f"setpoint_l{n + 1}": power_kw / phases}) for n in range(phases)]


class Direction(Method):
    """A command for the direction, and a power without a sign."""

    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        points, codes = self.profile.points, self.profile.control.commands
        assert codes
        if power_kw == 0 and codes.idle is not None:
            return [Step({"command": codes.idle})]
        name, code = (
            ("discharge_power", codes.discharge) if power_kw > 0 else ("charge_power", codes.charge)
        )
        turns = last_kw is not None and power_kw != last_kw and last_kw * power_kw <= 0
        steps = [
            Step({name: abs(power_kw)}, afresh=turns and not points[name].stored),
            Step({"command": code}, follows=not points["command"].stored),
        ]
        is_shared = points["charge_power"].address == points["discharge_power"].address
        if is_shared and (last_kw is None or last_kw * power_kw < 0):
            # The new power must not run for a moment in the old direction.
            stop: dict[str, float] = {name: 0.0} if codes.idle is None else {"command": codes.idle}
            steps.insert(0, Step(stop, unless={"command": code} if last_kw is None else None))
        return steps


class Window(Method):
    """SunSpec 124: a window of allowed power, closed on one value by a negative limit."""

    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        return [Step({"discharge_limit": power_kw, "charge_limit": -power_kw})]


class Current(Method):
    """A charger's limit in amperes on each phase."""

    def steps(self, power_kw: float, last_kw: float | None) -> list[Step]:
        limit = Step({"current_limit": self._der.current_a(power_kw)})
        if "enable" not in self.profile.points:
            return [limit]
        if not power_kw:
            return [Step({"enable": 0})]
        afresh = last_kw == 0 and not self.profile.points["current_limit"].stored
        return [limit._replace(afresh=afresh), Step({"enable": 1})]


METHODS: dict[str, type[Method]] = {
    "signed": Signed,
    "per_phase": PerPhase,
    "direction": Direction,
    "window": Window,
    "current": Current,
}


def method_for(profile: Profile, der: DerSettings) -> Method:
    method = METHODS[profile.control.method]
    return (Switched if method is Signed and profile.is_switched else method)(profile, der)
