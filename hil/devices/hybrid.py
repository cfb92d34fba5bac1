"""Two plants behind one inverter, whose power register and whose limit are those of their sum."""

import math
from collections.abc import Mapping

from hil.devices.registers import PlantDevice


class HybridOutput(PlantDevice):
    """The inverter as the PV's registers show it."""

    def __init__(self, pv: PlantDevice, battery: PlantDevice) -> None:
        super().__init__(pv.plant)
        self._pv, self._battery = pv, battery
        self._full_kw = self._limit_kw = pv.settings.output_kw
        self._battery_kw, self._reverts_at = 0.0, math.inf
        rating = {"max_kw": self._full_kw, "release_kw": self._full_kw}
        self.settings = pv.settings.beside(None).model_copy(update=rating)

    def read(self, now: float) -> Mapping[str, float | None]:
        own, battery_kw = self._pv.read(now), self._battery.read(now)["power"]
        return {**own, "power": (own["power"] or 0.0) + (battery_kw or 0.0)}

    def write(self, now: float, point: str, value: float) -> None:
        if point == "power_setpoint":
            self._limit_kw, self._reverts_at = value, math.inf
            self.share_with(now, self._battery_kw)
            return
        if point == "revert_timer":
            self._reverts_at = now + value if value else math.inf
        self._pv.write(now, point, value)

    def share_with(self, now: float, battery_kw: float) -> None:
        """The battery goes first, and the PV gets what is left of the limit."""
        self._battery_kw = battery_kw
        limit_kw = self._limit_kw if now < self._reverts_at else self._full_kw
        pv_kw = min(max(0.0, limit_kw - battery_kw), self._pv.settings.max_kw)
        self._pv.write(now, "power_setpoint", pv_kw)


class HybridBattery(PlantDevice):
    def __init__(self, battery: PlantDevice, output: HybridOutput) -> None:
        super().__init__(battery.plant)
        self._battery, self._output = battery, output

    def read(self, now: float) -> Mapping[str, float | None]:
        return self._battery.read(now)

    def write(self, now: float, point: str, value: float) -> None:
        self._battery.write(now, point, value)
        if point == "power_setpoint":
            self._output.share_with(now, value)


def as_served(plants: Mapping[str, PlantDevice]) -> dict[str, PlantDevice]:
    served = dict(plants)
    for name, pv in plants.items():
        if (other := pv.settings.hybrid_with) and other in plants:
            served[name] = output = HybridOutput(pv, plants[other])
            served[other] = HybridBattery(plants[other], output)
    return served
