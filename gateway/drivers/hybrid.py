"""A hybrid inverter's PV and battery, which are two DERs behind one AC output.

The limit that curtails the PV acts on that output. Left alone, the battery's discharge would
only displace PV, and the grid would see nothing of it.
"""

from collections.abc import Mapping

from gateway.config.devices import DerSettings
from gateway.flexframe.reading import Reading


class Hybrid:
    def __init__(self, pv_name: str, pv: DerSettings) -> None:
        assert pv.hybrid_with
        assert pv.partner
        self.pv, self.battery = pv_name, pv.hybrid_with
        self._max_pv_kw, self._max_battery_kw = pv.max_kw, pv.partner.max_kw

    def written_kw(self, name: str, setpoints_kw: Mapping[str, float]) -> float:
        """The output cannot be limited to below 0, so PV that charges is never curtailed."""
        power_kw = setpoints_kw[name]
        if name == self.battery:
            return power_kw
        if power_kw >= self._max_pv_kw:
            return self._max_pv_kw + self._max_battery_kw
        return max(0.0, power_kw + setpoints_kw.get(self.battery, 0.0))

    def own_reading(
        self,
        name: str,
        reading: Reading,
        readings: Mapping[str, Reading],
        rated_kw: float | None = None,
    ) -> Reading:
        """The PV's condition tells control what the device allows at the output."""
        if name == self.battery:
            return reading
        if rated_kw and rated_kw < reading.condition.max_discharge_kw:
            condition = reading.condition._replace(max_discharge_kw=rated_kw)
            reading = reading._replace(condition=condition)
        if reading.acknowledged_kw is None:
            return reading
        battery = readings.get(self.battery)
        left_kw = reading.acknowledged_kw - ((battery and battery.acknowledged_kw) or 0.0)
        return reading._replace(acknowledged_kw=min(max(0.0, left_kw), self._max_pv_kw))


def hybrids(ders: Mapping[str, DerSettings]) -> dict[str, Hybrid]:
    """By the name of either DER."""
    found = [Hybrid(name, der) for name, der in ders.items() if der.hybrid_with]
    return {name: each for each in found for name in (each.pv, each.battery)}
