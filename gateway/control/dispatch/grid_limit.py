"""The grid connection's limits, as the range that is left for the DERs together."""

import math
from collections.abc import Mapping, Sequence

from gateway.control.active_orders import Limit
from gateway.control.ders.der import Der
from gateway.control.dispatch.limits_in_force import LimitsInForce
from gateway.control.dispatch.other_load import EVERY_S, OtherLoad
from gateway.control.spec import ConnectionSpec
from gateway.flexframe.reading import Reading


class GridLimit:
    def __init__(self, spec: ConnectionSpec, rated_kw: float) -> None:
        self.spec = spec
        self.limits = LimitsInForce(spec)
        self.range_kw = -self.limits.import_kw, self.limits.export_kw
        self.power_kw: float | None = None
        """As the meter shows it; None while that is silent or frozen."""
        self.reactive_kvar: float | None = None
        self._other_load = OtherLoad(spec, rated_kw)
        self._observed_at = -math.inf

    @property
    def others_kw(self) -> float:
        return self._other_load.power_kw

    @property
    def noise_kw(self) -> float:
        """How far the meter's noise alone moves `range_kw`."""
        return 4 * self._other_load.sensor.noise_kw if self.power_kw is not None else 0.0

    @property
    def is_set(self) -> bool:
        return self.limits.import_kw < math.inf or self.limits.export_kw < math.inf

    def observe(
        self,
        now: float,
        readings: Mapping[str, Reading],
        ordered: tuple[Limit, ...],
        ders: Sequence[Der],
        extra_kw: tuple[float, float],
    ) -> bool:
        """Returns whether the range changed.

        Beyond their target, the DERs give `extra_kw`: a power that is out of control's hands,
        and an error. An error takes room away, but gives none.
        """
        limits, spec = self.limits, self.spec
        if not limits.observe(now, readings, ordered) and now - self._observed_at < EVERY_S:
            return False
        self._observed_at = now
        if spec.meter:
            reading = readings.get(spec.meter)
            is_fresh = reading and now - reading.at_s <= spec.meter_stale_after_s
            power_kw = reading.power_kw if reading and is_fresh else None
            self._other_load.observe(now, power_kw, ders)
            self.power_kw = None if self._other_load.is_frozen else power_kw
            is_known = self.power_kw is not None
            self.reactive_kvar = reading.reactive_kvar if reading and is_known else None
        beside_kw, error_kw = self.others_kw + round(extra_kw[0], 3), round(extra_kw[1], 3)
        floor_kw = -limits.import_kw - beside_kw - min(error_kw, 0.0)
        ceiling_kw = limits.export_kw - beside_kw - max(error_kw, 0.0)
        if not spec.meter and any(der.silence for der in ders):
            # A guess takes room away, but never starts another DER.
            floor_kw, ceiling_kw = min(floor_kw, 0.0), max(ceiling_kw, 0.0)
        before, self.range_kw = self.range_kw, (floor_kw, ceiling_kw)
        return self.range_kw != before
