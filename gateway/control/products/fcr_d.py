"""Dynamic FCR-D: Nordic Technical Requirements for FCR, v1.1, section 2.

Nothing inside the normal band of 0.1 Hz, then linear to full at 0.5 Hz from nominal.
"""

from typing import ClassVar

from gateway.control.products.product import clamp
from gateway.frequency.selector import Trusted

START_HZ = 0.1
BAND_HZ = 0.4


class _FcrD:
    sign: ClassVar[int]

    def step(self, now: float, frequency: Trusted | None, sold_kw: float) -> float:
        if frequency is None:
            return 0.0
        beyond_hz = -self.sign * frequency.deviation_hz - START_HZ
        return self.sign * sold_kw * clamp(beyond_hz / BAND_HZ, 0.0, 1.0)


class FcrDUp(_FcrD):
    sign = 1
    up: ClassVar[bool] = True
    down: ClassVar[bool] = False


class FcrDDown(_FcrD):
    sign = -1
    up: ClassVar[bool] = False
    down: ClassVar[bool] = True
