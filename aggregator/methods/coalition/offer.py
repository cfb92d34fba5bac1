"""What one frame offers to one request: the changes that it can make, and their cost."""

import math
from datetime import datetime

from aggregator.methods.coalition.request import Booked, Candidate, Request
from gateway.control.products import PRODUCTS
from gateway.control.spec import WEATHER_KINDS
from gateway.flexframe.blocks import ActivePower

Span = tuple[float, float]

FIRM_SHARE = 0.9
TOLL_PER_KWH = 1e-3
"""On every change, so that what costs nothing is still moved no more than is needed."""
DEFAULT_COSTS_PER_KWH = {
    "battery": (0.05, 0.05),
    "pv": (0.0, 0.1),
    "wind": (0.0, 0.1),
    "generator": (0.3, -0.3),
    "load": (0.08, 0.08),
    "ev_charger": (0.02, 0.02),
}
"""Of injecting more, and less, as in a site file. An unknown kind costs as a load does."""
_RUNNING_SHARE = 0.01


def is_on_offer(candidate: Candidate) -> bool:
    frame = candidate.frame
    power, storage = frame.active_power, frame.energy_storage
    if not power or frame.flexible_startup or (storage and storage.soc_pct is None):
        return False
    is_open = frame.status.online and frame.status.remote_allowed and not frame.status.unavailable
    is_free = power.free_min_kw <= power.baseline_kw <= power.free_max_kw
    return is_open and is_free and power.free_min_kw < power.free_max_kw


class Offer:
    def __init__(self, candidate: Candidate, request: Request) -> None:
        frame = self.frame = candidate.frame
        assert frame.active_power
        self.key, self.kind, self.request = candidate.key, frame.type.kind, request
        self.power: ActivePower = frame.active_power
        self.base_kw = self.power.baseline_kw
        made_s = datetime.fromisoformat(frame.status.time).timestamp()
        self.start_s = max(made_s, request.start_s or made_s)
        self.lead_s = self.start_s - made_s
        up, down = DEFAULT_COSTS_PER_KWH.get(self.kind, DEFAULT_COSTS_PER_KWH["load"])
        self.start_cost = self.stop_cost = 0.0
        if cost := frame.cost:
            up = up if cost.up_cost_per_kwh is None else cost.up_cost_per_kwh
            down = down if cost.down_cost_per_kwh is None else cost.down_cost_per_kwh
            self.start_cost = max(cost.start_cost or 0.0, 0.0)
            self.stop_cost = max(cost.stop_cost or 0.0, 0.0)
        self.cost_per_kwh = {1: up, -1: down}
        self.is_switched = bool(frame.runtime_limits or self.start_cost or self.stop_cost)
        self.is_weather = self.kind in WEATHER_KINDS
        self.firm_kw = self._firm_kw(candidate)
        self._levels_kw = self._levels()
        self.booked = candidate.booked or Booked([{}] * len(request.kw))
        self.max_kw = candidate.max_kw
        self.toll_per_kwh = TOLL_PER_KWH / (2 if candidate.is_running else 1)

    def seconds_to(self, time: str) -> float:
        return datetime.fromisoformat(time).timestamp() - self.start_s

    def reach_kw(self, within_s: float) -> float:
        left_s = within_s - self.power.delay_s - self.power.write_interval_s
        return left_s * (self.power.ramp_kw_per_s or math.inf) if left_s > 0 else 0.0

    @property
    def best_kw(self) -> float:
        """Its baseline in the strongest weather, by which a gateway judges a schedule."""
        is_free = self.is_weather and not self.frame.status.remote_in_force
        return max(self.base_kw, self.power.default_kw) if is_free else self.base_kw

    def risk_per_kwh(self, step: int) -> float:
        now_kw = self.power.available_kw
        if not (self.is_weather and now_kw):
            return 0.0
        return self.request.risk_cost_per_kwh * max(0.0, 1 - self.firm_kw[step] / now_kw)

    def room_kw(self, step: int, sign: int) -> float:
        """Only firm power can be added, and only firm power can be given up."""
        power, firm_kw = self.power, self.firm_kw[step]
        if sign > 0:
            room_kw = min(power.free_max_kw, firm_kw) - self.base_kw
        else:
            room_kw = min(self.base_kw, firm_kw) - power.free_min_kw
        return max(0.0, room_kw - self.booked_kw(step, sign))

    def booked_kw(self, step: int, sign: int, with_power: bool = True) -> float:
        if not (booked := self.booked.steps_kw[step]):
            return 0.0
        side = "up" if sign > 0 else "down"
        return sum(
            kw
            for name, kw in booked.items()
            if (getattr(PRODUCTS[name], side) if name in PRODUCTS else with_power and name == side)
        )

    def spans_kw(self, sign: int, max_kw: float) -> list[Span]:
        """The sizes of change that it can make that way, rising. The first begins at 0."""
        found = [(0.0, 0.0)]
        ends = (sorted(sign * (kw - self.base_kw) for kw in each) for each in self._levels_kw)
        for near_kw, far_kw in sorted(ends):
            # A frame's baseline and free range are rounded to the watt, and its steps are not.
            if far_kw > 1e-3 and near_kw <= max_kw + 1e-3:
                if near_kw <= 0:
                    found[0] = 0.0, min(far_kw, max_kw)
                else:
                    found.append((near_kw, max(near_kw, min(far_kw, max_kw))))
        return found

    def _levels(self) -> list[Span]:
        power = self.power
        if power.steps_kw:
            return [(kw, kw) for kw in power.steps_kw]
        low_kw, high_kw = power.min_kw, power.max_kw
        rest = [(0.0, 0.0)] if power.can_stop or low_kw <= 0 <= high_kw else []
        if not low_kw <= 0 <= high_kw:
            return [(low_kw, high_kw), *rest]
        if not self.is_switched:
            return [(low_kw, high_kw)]
        if self.frame.runtime_limits and 0 in (low_kw, high_kw):
            # With no minimum power, a gateway holds it at full power for its minimum run time.
            return [(low_kw + high_kw,) * 2, *rest]
        min_kw = _RUNNING_SHARE * max(-low_kw, high_kw)
        sides = (low_kw, -min_kw), (min_kw, high_kw)
        return [*(side for side in sides if side[0] <= side[1]), *rest]

    def _firm_kw(self, candidate: Candidate) -> list[float]:
        steps = len(self.request.kw)
        if not self.is_weather:
            return [math.inf] * steps
        if candidate.firm_kw is None:
            return [FIRM_SHARE * (self.power.available_kw or 0.0)] * steps
        if len(candidate.firm_kw) != steps or not all(kw >= 0 for kw in candidate.firm_kw):
            raise ValueError(f"firm_kw of {'/'.join(self.key)} needs {steps} values, none below 0")
        return list(candidate.firm_kw)
