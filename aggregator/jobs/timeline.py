"""What the pool has sold of each DER, and when.

A frame shows only the present, and the pool's own orders as part of it. So an order is planned
on frames with those taken out, and on this timeline of what the other orders have booked.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from aggregator.fleet import Key
from aggregator.jobs.record import Dispatch, Share
from aggregator.methods.coalition.request import Booked
from aggregator.model import Order
from gateway.control.products import PRODUCTS
from gateway.control.spec import WEATHER_KINDS
from gateway.flexframe.frame import Frame

FRAME_LAG_S = 10.0
"""A frame may show a command for this long after its end."""


class Sale(NamedTuple):
    order: str
    product: str
    share: Share
    is_exclusive: bool
    record: Dispatch

    def is_shown(self, now: float, lease_s: float) -> bool:
        share = self.share
        is_sent = bool(share.commands or share.told_until_s)
        return is_sent and share.start_s - lease_s <= now < share.last_s + FRAME_LAG_S

    def overlaps(self, from_s: float, until_s: float) -> bool:
        return max(from_s, self.share.start_s) < min(until_s, self.share.end_s)

    def kw_at(self, der: str, at_s: float) -> float:
        """A reserve of an earlier release has no parts, and counts in full on each DER."""
        share = self.share
        if not (share.parts and share.kw_at(at_s)):
            return share.kw_at(at_s)
        return share.parts[der][share.step_at(at_s)] if der in share.parts else 0.0


def is_divisible(frame: Frame) -> bool:
    """Whether any sum of changes within its range is a power that it can hold."""
    power, cost = frame.active_power, frame.cost
    if not power or frame.type.kind in WEATHER_KINDS or frame.runtime_limits or power.steps_kw:
        return False
    return power.min_kw <= 0 <= power.max_kw and not (cost and (cost.start_cost or cost.stop_cost))


class Timeline:
    def __init__(self) -> None:
        self._sales: dict[str, dict[str, list[Sale]]] = defaultdict(dict)
        """By site, and then by order."""
        self._sites: dict[str, set[str]] = {}

    def note(self, order: str, product: str, record: Dispatch, is_exclusive: bool) -> None:
        self.forget(order)
        self._sites[order] = {share.site for share in record.shares}
        for share in record.shares:
            sale = Sale(order, product, share, is_exclusive, record)
            self._sales[share.site].setdefault(order, []).append(sale)

    def forget(self, order: str) -> None:
        for site in self._sites.pop(order, ()):
            del self._sales[site][order]

    def shows(self, order: str, now: float) -> bool:
        sales = (each for site in self._sites[order] for each in self._sales[site][order])
        return any(now < each.share.last_s + FRAME_LAG_S for each in sales)

    def of(self, key: Key) -> Iterator[Sale]:
        """The sales of a DER and of its site's reserves, or with no DER only the latter."""
        return (each for each in self.at(key[0]) if each.share.der in (None, key[1]))

    def at(self, site: str) -> Iterator[Sale]:
        for sales in self._sales.get(site, {}).values():
            yield from sales

    def power(self, key: Key, from_s: float, until_s: float) -> list[Sale]:
        return [s for s in self.of(key) if s.product == "power" and s.overlaps(from_s, until_s)]

    def reserve_kw(self, site: str, product: str, at_s: float) -> float:
        return sum(
            each.share.kw_at(at_s) for each in self.of((site, "")) if each.product == product
        )

    def is_taken(self, frame: Frame, order: Order, now: float, can_share: bool) -> bool:
        """Whether another order has its baseline, and cannot have it together with this one."""
        sales = self.power((frame.type.site, frame.type.name), max(now, order.start_s), order.end_s)
        can_share = can_share and is_divisible(frame)
        return any(s.order != order.ref and (s.is_exclusive or not can_share) for s in sales)

    def unsold(self, frame: Frame, product: str, now: float, lease_s: float) -> Frame:
        """As it would be with none of the pool's orders. `product` replaces the site's own."""
        key = frame.type.site, frame.type.name
        shown = [each for each in self.of(key) if each.is_shown(now, lease_s)]
        products = {product, *(each.product for each in shown)} & PRODUCTS.keys()
        if not is_divisible(frame):  # A reserve may have moved its baseline, to make room.
            for sale in shown:
                if sale.product in PRODUCTS and (before := sale.record.frames.get(":".join(key))):
                    return _without_reserves(before, products)
        if moved := [each.share for each in shown if each.product == "power"]:
            frame = _without_setpoint(frame, moved[-1])
        return _without_reserves(frame, products)

    def booked(self, key: Key, order: str, edges_s: Sequence[float], now: float) -> Booked | None:
        """What other orders take of a DER, in the steps between those edges."""
        sales = [
            each
            for each in self.of(key)
            if each.order != order and each.product != "power_factor" and each.share.end_s > now
        ]
        if not sales:
            return None
        start_s, end_s = max(now, edges_s[0]), edges_s[-1]
        last_s = max(each.share.end_s for each in sales)
        moments = {now, last_s, *(at_s for at_s in edges_s if now < at_s < last_s)}
        moments.update(at_s for each in sales for at_s in each.share.edges_s(now, last_s))
        steps: list[dict[str, float]] = [{} for _ in edges_s[1:]]
        step, before_kwh, after_kwh, called_kwh = 0, 0.0, [0.0], {1: 0.0, -1: 0.0}
        for from_s, until_s in pairwise(sorted(moments)):
            at_s, hours = (from_s + until_s) / 2, (until_s - from_s) / 3600
            held_kw: dict[str, float] = defaultdict(float)
            for sale in sales:
                if kw := sale.kw_at(key[1], at_s):
                    name = ("up" if kw > 0 else "down") if sale.product == "power" else sale.product
                    held_kw[name] += abs(kw)
            given_kwh = (held_kw["up"] - held_kw["down"]) * hours
            if at_s < start_s:
                before_kwh += given_kwh
                continue
            after_kwh.append(given_kwh)
            if at_s < end_s and until_s - from_s > 1e-3:
                while edges_s[step + 1] <= at_s:
                    step += 1
                for name, kw in held_kw.items():
                    steps[step][name] = max(kw, steps[step].get(name, 0.0))
                    if name in PRODUCTS and PRODUCTS[name].signal:
                        called_kwh[1 if PRODUCTS[name].up else -1] += kw * hours
        course_kwh = list(accumulate(after_kwh))
        return Booked(
            steps, before_kwh, max(course_kwh) + called_kwh[1], called_kwh[-1] - min(course_kwh)
        )


def _without_reserves(frame: Frame, products: set[str]) -> Frame:
    power = frame.active_power
    if not power or products.isdisjoint(power.reserves_kw):
        return frame
    gone = [(PRODUCTS[name], kw) for name, kw in power.reserves_kw.items() if name in products]
    low_kw = power.free_min_kw - sum(kw for product, kw in gone if product.down)
    high_kw = power.free_max_kw + sum(kw for product, kw in gone if product.up)
    update: Mapping[str, object] = {
        "free_min_kw": max(low_kw, min(power.min_kw, power.free_min_kw)),
        "free_max_kw": min(high_kw, max(power.max_kw, power.free_max_kw)),
        "reserves_kw": {name: kw for name, kw in power.reserves_kw.items() if name not in products},
    }
    return frame.model_copy(update={"active_power": power.model_copy(update=update)})


def _without_setpoint(frame: Frame, share: Share) -> Frame:
    power = frame.active_power
    if not (power and frame.status.remote_in_force):
        return frame
    base_kw = share.baseline_kw
    # The weather moves on, and a price's share has no baseline.
    if frame.type.kind in WEATHER_KINDS or not share.amounts:
        base_kw = min(max(power.default_kw, power.free_min_kw), power.free_max_kw)
    power = power.model_copy(update={"baseline_kw": base_kw})
    status = frame.status.model_copy(update={"remote_in_force": False})
    return frame.model_copy(update={"active_power": power, "status": status})
