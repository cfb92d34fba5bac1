"""FCR-N: Nordic Technical Requirements for FCR, v1.1, section 2.

Linear through the nominal frequency, full at 0.1 Hz either side, with no dead band.
"""

from gateway.control.products.product import clamp
from gateway.control.products.reservoir import ReservoirProduct, ReservoirRules
from gateway.frequency.selector import Trusted

BAND_HZ = 0.1


class FcrN(ReservoirProduct):
    Settings = ReservoirRules
    full_s = 60.0

    def step(self, now: float, frequency: Trusted | None) -> float:
        if frequency is None:
            return self._respond(None, 0.0)
        deviation_hz = frequency.deviation_hz
        power_kw = self._respond(deviation_hz, clamp(-deviation_hz / BAND_HZ, -1.0, 1.0))
        # What lies beyond its own energy is set aside for FCR-D.
        if self.aem * power_kw > 0 and self.sides[self.aem].left_kwh < 0:
            return 0.0
        return power_kw
