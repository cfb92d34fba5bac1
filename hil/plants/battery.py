"""A battery. It knows only empty and full: keeping within the site's limits is control's job."""

from gateway.config.devices import DerSettings
from hil.plants.actuator import Actuator


class Battery:
    def __init__(self, settings: DerSettings, now: float) -> None:
        model = settings.model
        self.soc_pct = model.start_soc_pct
        self._settings = settings
        self._actuator = Actuator(model, now)
        self._pct_per_kws = 100 / (settings.capacity_kwh * 3600)
        self._charged = 1 - model.charge_loss_pct / 100
        self._drawn = 1 + model.discharge_loss_pct / 100

    @property
    def power_kw(self) -> float:
        return self._actuator.power_kw

    def command(self, now: float, power_kw: float) -> None:
        self._actuator.command(now, power_kw)

    def advance(self, now: float) -> float:
        """Returns the energy injected since the last call, in kW·s."""
        low_kw = self._settings.min_kw if self.soc_pct < 100 else 0.0
        high_kw = self._settings.max_kw if self.soc_pct > 0 else 0.0
        energy = self._actuator.advance(now, low_kw, high_kw)
        taken_pct = energy * self._pct_per_kws * (self._drawn if energy > 0 else self._charged)
        self.soc_pct = min(max(self.soc_pct - taken_pct, 0.0), 100.0)
        return energy
