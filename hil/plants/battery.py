"""A battery. It knows only empty and full: keeping within the site's limits is control's job."""

from gateway.config.devices import DerSettings
from hil.plants.plant import Plant


class Battery(Plant):
    soc_pct: float

    def __init__(self, settings: DerSettings, now: float) -> None:
        super().__init__(settings, now)
        model = settings.model
        assert settings.capacity_kwh
        self.soc_pct = model.start_soc_pct
        self._pct_per_kws = 100 / (settings.capacity_kwh * 3600)
        self._charged = 1 - model.charge_loss_pct / 100
        self._drawn = 1 + model.discharge_loss_pct / 100

    def advance(self, now: float) -> float:
        low_kw = self.low_kw if self.soc_pct < 100 else 0.0
        high_kw = self.high_kw if self.soc_pct > 0 else 0.0
        energy = self._actuator.advance(now, low_kw, high_kw)
        taken_pct = energy * self._pct_per_kws * (self._drawn if energy > 0 else self._charged)
        self.soc_pct = min(max(self.soc_pct - taken_pct, 0.0), 100.0)
        return energy
