"""An energy storage's level over a request, and the levels that it must keep."""

import math

from aggregator.methods.coalition.offer import Offer
from gateway.control.ders.constraints import DUE_MARGIN, DUE_MARGIN_S
from gateway.control.products import PRODUCTS


def held_h(product: str) -> float:
    """For how long a frequency product's energy must last, each way. FRR sets none aside."""
    rules = PRODUCTS[product].Settings.model_fields
    return float(rules["energy_min"].default) / 60 if "energy_min" in rules else 0.0


class Storage:
    def __init__(self, offer: Offer) -> None:
        block = offer.frame.energy_storage
        assert block
        assert block.soc_pct is not None
        self._offer, self._block = offer, block
        self.charge = 1 - block.charge_loss_pct / 100
        self.discharge = 1 + block.discharge_loss_pct / 100
        kwh_per_pct = block.capacity_kwh / 100
        self.low_kwh = block.min_soc_pct * kwh_per_pct
        self.high_kwh = block.max_soc_pct * kwh_per_pct
        now_kwh = block.soc_pct * kwh_per_pct
        booked, peaks_kw = offer.booked, dict[str, float]()
        for name, kw in (each for step in booked.steps_kw for each in step.items()):
            peaks_kw[name] = max(kw, peaks_kw.get(name, 0.0))
        now_kwh = min(max(now_kwh - self.drawn_kw(booked.before_kwh), 0.0), block.capacity_kwh)
        self.low_kwh += booked.up_kwh * self.discharge
        self.high_kwh -= booked.down_kwh * self.charge
        for name, kw in (*offer.power.reserves_kw.items(), *peaks_kw.items()):
            if product := PRODUCTS.get(name):
                self.low_kwh += kw * held_h(name) * product.up
                self.high_kwh -= kw * held_h(name) * product.down
        self._leak_per_h = (block.standing_loss_kw - block.empty_loss_kw) / block.capacity_kwh
        self.start_kwh = self._after(now_kwh, offer.base_kw, offer.lead_s / 3600)
        self.start_kwh = min(max(self.start_kwh, min(now_kwh, 0.0)), block.capacity_kwh)
        # Storage that is past a limit may come back from it.
        self.low_kwh, self.high_kwh = min(self.low_kwh, now_kwh), max(self.high_kwh, now_kwh)

    def levels_kwh(self, power_kw: float) -> list[float]:
        """At the start, and after each step at this power."""
        request = self._offer.request
        found = [self.start_kwh]
        for _ in request.kw:
            found.append(self._after(found[-1], power_kw, request.step_h))
        return found

    def floors_kwh(self) -> list[tuple[float, float]]:
        """The minimum level by time, in steps from the start.

        Below that for a due level, the gateway charges at full power whatever is ordered.
        """
        block, offer, power = self._block, self._offer, self._offer.power
        step_s, steps = offer.request.step_s, len(offer.request.kw)
        floors = dict.fromkeys(map(float, range(1, steps + 1)), self.low_kwh)
        if block.due_soc_pct is None or block.due_at is None:
            return list(floors.items())
        due_s, runtime = offer.seconds_to(block.due_at), offer.frame.runtime_limits
        ready_s = due_s - DUE_MARGIN_S - power.delay_s - power.write_interval_s
        ready_s -= runtime.min_stop_s if runtime else 0.0
        ready_s -= (power.max_kw - power.min_kw) / (power.ramp_kw_per_s or math.inf)
        net_kw = (-power.min_kw * self.charge - block.standing_loss_kw) / DUE_MARGIN
        for at in (*floors, ready_s / step_s, due_s / step_s):
            if 0 < at <= min(steps, due_s / step_s):
                to_come_kwh = net_kw * max(0.0, ready_s - at * step_s) / 3600
                need_kwh = block.due_soc_pct * block.capacity_kwh / 100 - to_come_kwh
                floors[at] = max(self.low_kwh, need_kwh)
        return list(floors.items())

    def drawn_kw(self, power_kw: float) -> float:
        return power_kw * (self.discharge if power_kw > 0 else self.charge)

    def decay(self, hours: float) -> tuple[float, float]:
        """What is left of 1 kWh after that time, and what 1 kW has added by then."""
        if abs(self._leak_per_h) < 1e-12:
            return 1.0, hours
        lost = -math.expm1(min(-self._leak_per_h * hours, 10.0))
        return 1 - lost, lost / self._leak_per_h

    def _after(self, level_kwh: float, power_kw: float, hours: float) -> float:
        kept, added_h = self.decay(hours)
        return kept * level_kwh - added_h * (self.drawn_kw(power_kw) + self._block.empty_loss_kw)


def between(levels: list[float], at: float) -> float:
    step = math.ceil(at)
    return levels[step] + (step - at) * (levels[step - 1] - levels[step])
