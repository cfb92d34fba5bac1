"""PV or wind: the lesser of what the weather gives and a limit that follows the setpoint."""

from gateway.config.devices import DerSettings
from hil.plants.plant import Plant


class WeatherPlant(Plant):
    VALUES = (*Plant.VALUES, "available_kw")

    def __init__(self, settings: DerSettings, now: float) -> None:
        super().__init__(settings, now)
        available_kw = settings.model.available_kw
        self.available_kw = settings.max_kw if available_kw is None else available_kw
        self.overstates_pct = settings.model.overstates_pct
        self.battery: Plant | None = None
        """Behind the same hybrid inverter. It goes first, and the PV has the rest of the rating."""

    @property
    def _top_kw(self) -> float:
        if self.battery is None:
            return self.available_kw
        return min(self.available_kw, max(0.0, self.settings.output_kw - self.battery.power_kw))

    @property
    def power_kw(self) -> float:
        return min(self._actuator.power_kw, self._top_kw) - self._standby_kw

    @property
    def reported_available_kw(self) -> float:
        return min(self.available_kw * (1 + self.overstates_pct / 100), self.high_kw)

    def _convert(self, now: float, span_s: float) -> float:
        return min(super()._convert(now, span_s), self._top_kw * span_s)
