"""Nordic FFR: full power from a trigger level, for a fixed time.

    armed -> support -> release -> rest -> recovery

Three readings at or below the trigger fire it, so one or two stray ones cannot. The first one
alone does if it only continues a fall that was already under way: that is no spike.
It is armed again once the release is over and the frequency has been back above the trigger.
"""

import math
from collections import deque
from typing import Literal

from gateway.control.products.product import Product, Rules, clamp
from gateway.frequency.selector import Trusted

FULL_S = {49.7: 1.3, 49.6: 1.0, 49.5: 0.7}
CONFIRMING = 3
TREND_S, TREND_STEP_HZ = 0.25, 0.05
REARM_HZ = 0.05
RELEASE_S = 6.0
"""The short support may release 20 % a second at most."""
REST_S = 11.0
RECOVERY_SHARE = 0.2
"""The rule allows 25 %, from 10 s after the release."""


class FfrRules(Rules):
    trigger_hz: Literal[49.7, 49.6, 49.5] = 49.7  # type: ignore[valid-type]
    support_s: Literal[5, 30] = 5

    @property
    def full_s(self) -> float:
        return FULL_S[self.trigger_hz]


class _Trigger:
    def __init__(self, level_hz: float) -> None:
        self._level_hz = level_hz + 1e-5
        self._recent: deque[Trusted] = deque()
        self._below = 0

    def fires(self, frequency: Trusted | None) -> bool:
        recent = self._recent
        if frequency is None or (recent and recent[-1].source != frequency.source):
            recent.clear()
            self._below = 0
        if frequency is None or (recent and recent[-1].read_at == frequency.read_at):
            return self._below >= CONFIRMING
        if frequency.deviation_hz > self._level_hz:
            self._below = 0
        elif not self._below and self._continues_a_fall(frequency):
            self._below = CONFIRMING
        else:
            self._below += frequency.agreeing
        recent.append(frequency)
        while frequency.read_at - recent[0].read_at > TREND_S:
            recent.popleft()
        return self._below >= CONFIRMING

    def _continues_a_fall(self, frequency: Trusted) -> bool:
        if len(self._recent) < CONFIRMING:
            return False
        falls = sum(
            self._recent[i].hz < self._recent[i - 1].hz for i in range(1, len(self._recent))
        )
        fall_hz, step_hz = (
            self._recent[0].hz - self._recent[-1].hz,
            self._recent[-1].hz - frequency.hz,
        )
        return falls >= 2 and step_hz <= min(fall_hz + 1e-5, TREND_STEP_HZ)


class Ffr(Product):
    Settings = FfrRules
    down = False

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        assert isinstance(rules, FfrRules)
        self.full_s = rules.full_s
        self._level_hz = rules.trigger_hz - 50
        self._trigger = _Trigger(self._level_hz)
        self._hold_s = rules.full_s + rules.support_s
        self._armed = True
        self._released_at = -math.inf
        self._now = self._power_kw = self._owed_kws = self._recovery_kw = 0.0

    def order(self, sold_kw: float, activation_kw: float) -> None:
        self.sold_kw = sold_kw
        if sold_kw or not self._power_kw:
            self.held_kw = sold_kw

    def step(self, now: float, frequency: Trusted | None) -> float:
        self._owed_kws = max(
            0.0, self._owed_kws + (self._power_kw + self.shift_kw) * (now - self._now)
        )
        self._now = now
        if self._trigger.fires(frequency) and self._armed and self.sold_kw:
            self._armed = False
            self._released_at = now + self._hold_s + RELEASE_S
            self._recovery_kw = RECOVERY_SHARE * self.sold_kw
        if frequency is None:
            self._released_at = min(self._released_at, now)
        if now >= self._released_at:
            self.held_kw = self.sold_kw
            self._armed |= bool(frequency and frequency.deviation_hz > self._level_hz + REARM_HZ)
        self.ready = self._armed or now < self._released_at
        recovering = self._owed_kws and self._armed and now >= self._released_at + REST_S
        self.shift_kw = -self._recovery_kw if recovering and frequency else 0.0
        self._power_kw = self.held_kw * clamp((self._released_at - now) / RELEASE_S, 0.0, 1.0)
        return self._power_kw
