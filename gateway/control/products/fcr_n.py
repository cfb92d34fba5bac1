"""FCR-N: Nordic Technical Requirements for FCR, v1.1, section 2.

Linear through the nominal frequency, full at 0.1 Hz either side, with no dead band.
"""

from typing import ClassVar

from gateway.control.products.product import clamp
from gateway.frequency.selector import Trusted

BAND_HZ = 0.1


class FcrN:
    up: ClassVar[bool] = True
    down: ClassVar[bool] = True

    def step(self, now: float, frequency: Trusted | None, sold_kw: float) -> float:
        if frequency is None:
            return 0.0
        return sold_kw * clamp(-frequency.deviation_hz / BAND_HZ, -1.0, 1.0)
