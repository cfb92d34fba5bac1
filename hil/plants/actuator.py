"""How power follows a setpoint: a dead time, then a first-order lag under a ramp limit."""

import math
from collections import deque

from gateway.config.devices import PlantModel


class Actuator:
    def __init__(self, model: PlantModel, now: float, power_kw: float = 0.0) -> None:
        self.power_kw = self._target_kw = power_kw
        self._dead_time_s, self._lag_s = model.dead_time_s, model.lag_s
        self._ramp = model.ramp_kw_per_s
        self._now = now
        self._on_the_way: deque[tuple[float, float]] = deque()

    def command(self, now: float, power_kw: float) -> None:
        self._on_the_way.append((now + self._dead_time_s, power_kw))

    def advance(self, now: float, low_kw: float, high_kw: float) -> float:
        """Returns the energy since the last call in kW·s. Exact for any length of step."""
        self.power_kw = min(max(self.power_kw, low_kw), high_kw)
        energy = 0.0
        waiting = self._on_the_way
        while waiting and waiting[0][0] <= now + 1e-9:
            due, target_kw = waiting.popleft()
            energy += self._move(due, low_kw, high_kw)
            self._target_kw = target_kw
        return energy + self._move(now, low_kw, high_kw)

    def _move(self, until: float, low_kw: float, high_kw: float) -> float:
        span_s = max(0.0, until - self._now)
        self._now += span_s
        target_kw = min(max(self._target_kw, low_kw), high_kw)
        gap_kw = target_kw - self.power_kw
        energy = target_kw * span_s
        if self._ramp and (too_far_kw := abs(gap_kw) - self._ramp * self._lag_s) > 0:
            ramp_s = min(span_s, too_far_kw / self._ramp)
            moved_kw = math.copysign(self._ramp * ramp_s, gap_kw)
            energy -= (gap_kw - moved_kw / 2) * ramp_s
            gap_kw, span_s = gap_kw - moved_kw, span_s - ramp_s
        if self._lag_s:
            left_kw = gap_kw * math.exp(-span_s / self._lag_s)
            energy -= (gap_kw - left_kw) * self._lag_s
        else:
            left_kw = gap_kw if self._ramp else 0.0
        self.power_kw = target_kw - left_kw
        return energy
