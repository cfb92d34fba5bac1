"""FCR from a limited energy reservoir: Nordic Technical Requirements for FCR, v1.1, section 3.5.

Normal energy management (NEM) shifts the baseline to win energy back. Alert energy management
(AEM) moves the reference to the recent mean, so that a lasting deviation draws no more energy.
Both are means over the last 300 one-second requests, so they come and go over five minutes.
"""

from collections import deque
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from gateway.control.products.product import Product, Rules, clamp

WINDOW = 300
NORMAL_BAND_HZ = 0.1 - 1e-5
LONGEST_ENDURANCE_MIN = 9999.0


class ReservoirRules(Rules):
    """Times are minutes of full activation."""

    energy_min: float = Field(default=60.0, gt=0, le=1440)
    nem_on_min: float = Field(default=30.0, ge=0, le=1440)
    nem_off_min: float = Field(default=57.5, gt=0, le=1440)
    aem_on_min: float = Field(default=5.0, ge=0, le=1440)
    aem_off_min: float = Field(default=10.0, ge=0, le=1440)
    nem_share: float = Field(default=0.34, ge=0, le=0.5)

    @model_validator(mode="after")
    def _off_is_beyond_on(self) -> Self:
        if self.nem_off_min < self.nem_on_min or self.aem_off_min < self.aem_on_min:
            raise ValueError("nem_off_min and aem_off_min must be at least their _on_min values")
        return self


class Side(NamedTuple):
    """The energy that one product has in one direction."""

    left_kwh: float
    share_kwh: float
    """The most that management may aim for without crowding the other side."""
    is_needed: bool
    """False where DERs without storage could carry the direction alone."""


class _Mean:
    def __init__(self) -> None:
        self.value = 0.0
        self._window = deque([0.0] * WINDOW, WINDOW)
        self._live = 0

    def add(self, value: float, times: int) -> None:
        self._live = WINDOW if value else self._live
        if self._live:
            self._window.extend([value] * min(times, WINDOW))
            self._live = WINDOW if value else max(0, self._live - times)
            self.value = sum(self._window) / WINDOW


class ReservoirProduct(Product):
    """`nem` and `aem` are +1 short of energy to inject, -1 short of room to charge, else 0."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        assert isinstance(rules, ReservoirRules)
        self.rules = rules
        self.nem = self.aem = 0
        self.is_shifting = False
        self.sides: dict[int, Side] = {}
        self._level = 0.0
        self._deviation_hz: float | None = None
        self._requests, self._reference = _Mean(), _Mean()

    def manage(self, seconds: int, sides: dict[int, Side]) -> None:
        """`sides` is by the sign of the power that uses them up; empty with no storage."""
        rules, self.sides = self.rules, sides
        nem = aem = 0
        kwh_per_min = self.held_kw / 60
        for sign, (left_kwh, share_kwh, is_needed) in sides.items() if kwh_per_min else ():
            # A reservoir smaller than the rule's would be in both states at once, or in alert
            # when half full, so each threshold is held within its share.
            left_min, share_min = left_kwh / kwh_per_min, share_kwh / kwh_per_min
            if self.nem == sign:
                nem_min = min(rules.nem_off_min, share_min)
            else:
                on_share = max(0.8, rules.nem_on_min / rules.nem_off_min)
                nem_min = min(rules.nem_on_min, on_share * share_min)
            if self.aem == sign:
                aem_min = min(rules.aem_off_min, share_min / 2)
            else:
                aem_min = min(rules.aem_on_min, share_min / 4)
            nem = sign if left_min < nem_min else nem
            aem = sign if left_min < aem_min and is_needed else aem
        self.nem, self.aem, self.ready = nem, aem, not aem
        self.is_shifting = bool(nem and rules.nem_share) and self._may_shift()
        self._requests.add(-nem if self.is_shifting else 0, seconds)
        self._reference.add(self._level if aem else 0.0, seconds)
        self.shift_kw = rules.nem_share * self.held_kw * self._requests.value

    def _may_shift(self) -> bool:
        return self._deviation_hz is not None and abs(self._deviation_hz) < NORMAL_BAND_HZ

    def _respond(self, deviation_hz: float | None, level: float) -> float:
        """`level` is the droop's answer as a share of capacity."""
        self._deviation_hz, self._level = deviation_hz, level
        if deviation_hz is None or not self._reference.value:
            return level * self.held_kw
        spare = self.rules.nem_share
        low_kw = -(self.down + spare) * self.held_kw - self.shift_kw
        high_kw = (self.up + spare) * self.held_kw - self.shift_kw
        return clamp((level - self._reference.value) * self.held_kw, low_kw, high_kw)

    def endurance_min(self, storage_baseline_kw: float) -> float:
        found = LONGEST_ENDURANCE_MIN
        for sign, side in self.sides.items():
            drain_kw = abs(storage_baseline_kw + sign * self.held_kw)
            if self.aem == sign:
                return 0.0
            if drain_kw:
                found = min(found, 60 * max(side.left_kwh, 0.0) / drain_kw)
        return found
