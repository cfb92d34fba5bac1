"""One DER's columns and rows in a request for a reserve's capacity."""

import math

from aggregator.methods.coalition.offer import Offer, Span
from aggregator.methods.coalition.storage import Storage, between, held_h
from aggregator.methods.program import Program, Terms
from gateway.control.dispatch.energy import UNLIMITED_H
from gateway.control.products import PRODUCTS

_FFR_H = 60 / 3600
"""Its longer support time, and as long again for its release."""


class Reserve:
    def __init__(self, name: str) -> None:
        product = PRODUCTS[name]
        rules = product.Settings()
        self._name, self._full_s = name, product(rules).full_s
        self._is_called = product.signal is not None
        self._signs = (1,) * product.up + (-1,) * product.down
        self._lasts_h = held_h(name) or _FFR_H
        self._recharge_share: float = getattr(rules, "nem_share", 0.0)

    def capacities(self, program: Program, offer: Offer) -> list[Terms]:
        """Capacity costs what its full activation would, half each way where it is symmetric."""
        request = offer.request
        reach_kw = 0.0 if _is_timed_out(offer) else self._reach_kw(offer)
        storage = Storage(offer) if offer.frame.energy_storage else None
        spare_kwh = (
            {sign: _spare_kwh(offer, storage, sign) for sign in self._signs} if storage else {}
        )
        money = max(0.0, sum(offer.cost_per_kwh[sign] for sign in self._signs) / len(self._signs))
        if offer.is_weather and 1 in self._signs:
            money += max(0.0, offer.cost_per_kwh[-1])
        found: list[Terms] = []
        for step, requested_kw in enumerate(request.kw):
            booked_kw = max(offer.booked_kw(step, sign, with_power=False) for sign in self._signs)
            max_kw = min(offer.max_kw, reach_kw - booked_kw)
            if storage and not self._is_called:
                max_kw = min(max_kw, self._sustained_kw(offer, step, storage, spare_kwh))
            spans = self._spans_kw(offer, step, max_kw if requested_kw else 0.0)
            penalty = (offer.toll_per_kwh + offer.risk_per_kwh(step)) * request.step_h
            found.append(_one_of(program, spans, money * request.step_h, penalty))
        for kwh in spare_kwh.values() if self._is_called else ():
            program.row([term for each in found for term in each], high=kwh / request.step_h)
        return found

    def _reach_kw(self, offer: Offer) -> float:
        control = offer.frame.primary_frequency_control
        if self._is_called:
            reach_kw = offer.reach_kw(self._full_s)
        else:
            product = control.products.get(self._name) if control else None
            reach_kw = product.reach_kw if product else 0.0
        return reach_kw - max(_held_kw(offer, sign) for sign in self._signs)

    def _sustained_kw(
        self, offer: Offer, step: int, storage: Storage, spare_kwh: dict[int, float]
    ) -> float:
        """A battery that lasts under two hours also keeps power with which to recharge."""
        max_kw = min(spare_kwh.values()) / self._lasts_h
        if offer.kind != "battery" or not self._recharge_share:
            return max_kw
        limited_kw = min(
            offer.room_kw(step, sign) / need
            for sign in (1, -1)
            if (need := (sign in self._signs) + self._recharge_share * (-sign in self._signs))
        )
        unlimited_kw = (storage.high_kwh - storage.low_kwh) / UNLIMITED_H / len(self._signs)
        return min(max_kw, max(limited_kw, unlimited_kw))

    def _spans_kw(self, offer: Offer, step: int, max_kw: float) -> list[Span]:
        power = offer.power
        if max_kw <= 0:
            return [(0.0, 0.0)]
        if offer.is_weather and 1 in self._signs and not (power.steps_kw or offer.is_switched):
            # The gateway holds it below its available power, to make the room.
            doubt_kw = max(0.0, (power.available_kw or 0.0) - offer.firm_kw[step])
            span_kw = power.free_max_kw - doubt_kw - max(power.free_min_kw, power.min_kw)
            span_kw -= offer.booked_kw(step, 1) + offer.booked_kw(step, -1)
            return [(0.0, max(0.0, min(max_kw, span_kw / len(self._signs))))]
        sides = [offer.spans_kw(s, min(max_kw, offer.room_kw(step, s))) for s in self._signs]
        both = ((max(a[0], b[0]), min(a[1], b[1])) for a in sides[0] for b in sides[-1])
        return sorted({(low, high) for low, high in both if low <= high})


def _one_of(program: Program, spans: list[Span], money: float, penalty: float) -> Terms:
    if not spans[-1][1]:
        return []
    size = program.column(0.0, spans[-1][1], money, penalty)
    if picks := [(program.binary(), span) for span in spans[1:]]:
        home_kw = spans[0][1]
        program.row([(size, 1.0), *((at, home_kw - kw) for at, (_, kw) in picks)], high=home_kw)
        program.row([(size, 1.0), *((at, -kw) for at, (kw, _) in picks)], low=0.0)
        program.row([(at, 1.0) for at, _ in picks], high=1.0)
    return [(size, 1.0)]


def _held_kw(offer: Offer, sign: int) -> float:
    return sum(
        kw
        for name, kw in offer.power.reserves_kw.items()
        if name not in PRODUCTS or (PRODUCTS[name].up if sign > 0 else PRODUCTS[name].down)
    )


def _spare_kwh(offer: Offer, storage: Storage, sign: int) -> float:
    """At the grid, and at the worst moment of its baseline's course."""
    idle = storage.levels_kwh(offer.base_kw)
    if sign < 0:
        slope = storage.discharge if offer.base_kw > 0 else storage.charge
        return max(0.0, storage.high_kwh - max(idle)) / slope
    floors = [(0.0, storage.low_kwh), *storage.floors_kwh()]
    spare_kwh = min(between(idle, at) - kwh for at, kwh in floors)
    return max(0.0, spare_kwh) / (storage.discharge if offer.power.max_kw > 0 else storage.charge)


def _is_timed_out(offer: Offer) -> bool:
    """Whether a longest run or stop time could switch it before the request ends."""
    if not (limits := offer.frame.runtime_limits):
        return False
    lasts_s = offer.request.step_s * len(offer.request.kw)
    since_s = -offer.seconds_to(limits.switched_at) if limits.switched_at else offer.lead_s
    home_s, away_s = (limits.max_run_s, limits.max_stop_s)[:: 1 if offer.base_kw else -1]
    return (home_s or math.inf) < since_s + lasts_s or (away_s or math.inf) < lasts_s
