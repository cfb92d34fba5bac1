"""From one poll's values to a reading, with what cannot be true screened out."""

from collections.abc import Mapping

from gateway.config.devices import DerSettings, DeviceSettings
from gateway.config.profile import Profile
from gateway.drivers.condition import ConditionWatch
from gateway.drivers.screening import CONFIRM_S, Charge
from gateway.flexframe.reading import UNTOLD, Reading
from gateway.flexframe.state import Nameplate

ABSURD = 10
"""A DER that shows this many times its rating is being misread."""
BEARS_OUT = 0.9

Values = Mapping[str, float | None]


class Interpreter:
    def __init__(self, settings: DeviceSettings, profile: Profile) -> None:
        self.problem: str | None = None
        self.hold_s = max(CONFIRM_S, profile.device.refresh_s or 0.0)
        self.stale_s = max(settings.stale_after_s, 3 * (profile.device.refresh_s or 0.0))
        self._der = der = settings if isinstance(settings, DerSettings) else None
        self._rated_kw = max(-der.min_kw, der.max_kw) if der else 0.0
        sleeps = bool(der and der.is_weather_driven)
        self.watch = ConditionWatch(
            self.hold_s, self.stale_s, sleeps, settings.heeds_state, settings.heeds_zeros
        )
        capacity_kwh = der.capacity_kwh if der else None
        pct_per_s = 1.25 * self._rated_kw / capacity_kwh / 36 if capacity_kwh else 100.0
        self._charge = Charge(self.hold_s, pct_per_s)
        self._has_condition = bool(profile.discover or profile.roles)
        self._inputs = profile.input_names
        self._is_available_proven = False

    @property
    def is_unsure(self) -> bool:
        """Something waits to be confirmed, so every point is to be read again soon."""
        return self.watch.is_unsure or self._charge.is_unsure

    def reading(
        self, now: float, profile: Profile, values: Values, nameplate: Nameplate
    ) -> Reading:
        condition = self.watch.take(now, profile, values) if self._has_condition else UNTOLD
        power_kw, soc_pct = values.get("power"), values.get("soc")
        available_kw = values.get("available_power")
        if der := self._der:
            power_kw = self._power_kw(der, values)
            is_resting = self.watch.is_asleep and not (soc_pct or power_kw)
            if is_resting and self._charge.value is not None:
                soc_pct = self._charge.value  # Some show no charge, or 0 %, while they sleep.
            soc_pct = self._charge.take(now, soc_pct)
            if available_kw is not None and not self._is_borne_out(profile, available_kw, power_kw):
                available_kw = None
        closed = None
        if self._inputs and None not in map(values.get, self._inputs):
            closed = frozenset(filter(values.get, self._inputs))
        return Reading(
            now,
            values.get("frequency"),
            power_kw,
            soc_pct,
            available_kw,
            reactive_kvar=values.get("reactive_power"),
            closed_inputs=closed,
            condition=condition,
            nameplate=nameplate,
        )

    def _power_kw(self, der: DerSettings, values: Values) -> float | None:
        power_kw, self.problem = values.get("power"), None
        if der.power_meter:
            return None
        if "power" not in values and (state := values.get("switch_state")) is not None:
            return state * (der.min_kw if der.min_kw < 0 else der.max_kw)
        if power_kw is None:
            return 0.0 if self.watch.is_asleep and "power" in values else None
        if abs(power_kw) > ABSURD * self._rated_kw:
            self.problem = f"it shows {power_kw:g} kW; check the point's word order and scale"
            return None
        return power_kw

    def _is_borne_out(self, profile: Profile, available_kw: float, power_kw: float | None) -> bool:
        """An optional register may stand at 0 for ever, so it must once have covered the power."""
        if not self._is_available_proven:
            covers = power_kw is not None and available_kw >= BEARS_OUT * power_kw > 0
            self._is_available_proven = covers or not profile.points["available_power"].optional
        return self._is_available_proven
