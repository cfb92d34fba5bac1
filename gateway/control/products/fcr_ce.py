"""Continental FCR: Regulation (EU) 2017/1485, articles 154 and 156, and annex V.

Linear through the nominal frequency, full at 0.2 Hz. A reservoir that is off its middle uses the
German degrees of freedom: it overfulfils, follows the line inside the dead band, and shifts its
baseline. It never underfulfils until it is all but exhausted and enters reserve mode (`aem`).
"""

from pydantic import Field

from gateway.control.products.product import Rules, clamp
from gateway.control.products.reservoir import ReservoirProduct, ReservoirRules
from gateway.frequency.selector import Trusted

BAND_HZ = 0.2
ALERT_END_HZ = 0.05


class FcrCeRules(ReservoirRules):
    energy_min: float = Field(default=22.5, gt=0, le=1440)
    nem_off_min: float = Field(default=45.0, gt=0, le=1440)
    nem_share: float = Field(default=0.25, ge=0, le=0.5)
    dead_band_hz: float = Field(default=0.01, ge=0, le=0.01)
    overfulfil_pct: float = Field(default=120.0, ge=100, le=120)
    alert_50_mhz_s: float = Field(default=900.0, ge=0)
    alert_100_mhz_s: float = Field(default=300.0, ge=0)
    alert_200_mhz_s: float = Field(default=0.0, ge=0)


class FcrCe(ReservoirProduct):
    Settings = FcrCeRules
    full_s = 30.0

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        assert isinstance(rules, FcrCeRules)
        self._dead_band_hz = rules.dead_band_hz + 1e-5 * bool(rules.dead_band_hz)
        self._overfulfil = rules.overfulfil_pct / 100
        self._alert_after_s = {
            ALERT_END_HZ: rules.alert_50_mhz_s,
            0.1: rules.alert_100_mhz_s,
            0.2: rules.alert_200_mhz_s,
        }
        self._beyond_since: dict[float, float] = {}
        self._is_alert = False

    def step(self, now: float, frequency: Trusted | None) -> float:
        if frequency is None:
            return self._respond(None, 0.0)
        deviation_hz = frequency.deviation_hz
        self._watch_for_alert(now, abs(deviation_hz))
        level = clamp(-deviation_hz / BAND_HZ, -1.0, 1.0)
        if self.nem * level < 0:
            level *= self._overfulfil
        elif abs(deviation_hz) <= self._dead_band_hz:
            level = 0.0
        return self._respond(deviation_hz, level)

    def _watch_for_alert(self, now: float, size_hz: float) -> None:
        self._is_alert &= size_hz > ALERT_END_HZ
        for limit_hz, after_s in self._alert_after_s.items():
            if size_hz <= limit_hz + 1e-5:
                self._beyond_since.pop(limit_hz, None)
            elif now - self._beyond_since.setdefault(limit_hz, now) >= after_s:
                self._is_alert = True

    def _may_shift(self) -> bool:
        """In the grid's alert state, no shift works against the activation."""
        if self._deviation_hz is None:
            return False
        return not (self._is_alert and self.nem * self._level > 0)
