"""The room under each grid cap, which all orders share.

A cap counts the baselines that its DERs have without the pool, the sites' own reserves, and every
share at its worst: a reserve fully activated, and a DER that hears a price at either end of its
range. No share makes room for another, since it may end first.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.fleet import Key, Site
from aggregator.jobs.timeline import Sale, Timeline
from aggregator.methods.reactive import is_within
from aggregator.methods.room import Room
from aggregator.model import GridCap
from gateway.control.products import PRODUCTS
from gateway.flexframe.frame import Frame

TOLERANCE_KW = 0.01
CANCEL_S = 2.0
"""A share whose site has not confirmed its end in this time may still be running."""
Sides = NDArray[np.float64]
"""Upwards and downwards."""


class _Place(NamedTuple):
    cap: str
    sites: frozenset[str]
    free_kw: Sides
    """With none of the pool's orders."""


def swing_kw(frame: Frame) -> Sides:
    """How far a price could move a DER from its baseline."""
    if not (power := frame.active_power):
        return np.zeros(2)
    run_kw = frame.cost.run_kw if frame.cost else None
    ends_kw = (power.min_kw, power.max_kw) if run_kw is None else (run_kw,)
    changes_kw = [0.0, *(kw - power.baseline_kw for kw in (0.0, *ends_kw))]
    return np.array([max(changes_kw), -min(changes_kw)])


def _sides_kw(product: str, kw: float) -> Sides:
    if product in PRODUCTS:
        return np.array([kw * bool(PRODUCTS[product].up), kw * bool(PRODUCTS[product].down)])
    return np.array([max(kw, 0.0), max(-kw, 0.0)]) if product == "power" else np.zeros(2)


class Caps:
    def __init__(self) -> None:
        self._places: list[_Place] = []
        self._frames: dict[Key, Frame] = {}
        self._ages: dict[str, int] = {}
        self._offline: set[str] = set()
        self._timeline = Timeline()

    def note(
        self,
        caps: Iterable[GridCap],
        sites: Mapping[str, Site],
        timeline: Timeline,
        orders: Sequence[str],
        now: float,
        lease_s: float,
    ) -> None:
        """`orders` are the open ones, oldest first. A site that is away counts as last seen."""
        self._timeline, self._places, self._frames = timeline, [], {}
        self._ages = {ref: n for n, ref in enumerate(orders)}
        self._offline = {name for name, site in sites.items() if not site.online}
        for cap in caps:
            frames = {
                (name, der): timeline.unsold(frame, "power", now, lease_s)
                for name, site in sites.items()
                for der, frame in site.frames.items()
                if is_within(frame.connection_point.grid_location, cap.grid_location)
            }
            free_kw = np.array([math.inf if kw is None else kw for kw in cap.sides_kw])
            for power in filter(None, (frame.active_power for frame in frames.values())):
                free_kw -= power.baseline_kw, -power.baseline_kw
                free_kw -= sum(_sides_kw(*each) for each in power.reserves_kw.items())
            self._frames |= frames
            self._places.append(_Place(cap.ref, frozenset(site for site, _ in frames), free_kw))

    def rooms(
        self,
        order: str,
        movable: Collection[str],
        edges_s: Sequence[float],
        now: float,
        is_first: bool = False,
    ) -> list[Room]:
        """For the steps between those edges. Its own shares at the `movable` sites are left out.

        With `is_first` so are newer orders, which then give way: the oldest keep their shares.
        """
        found = []
        for place in self._places:
            sales = [
                each
                for each in self._sales(place, order if is_first else None)
                if each.order != order or each.share.site not in movable
            ]
            used_kw = [
                self._peak_kw(sales, max(now, from_s), until_s, now)
                for from_s, until_s in pairwise(edges_s)
            ]
            up_kw, down_kw = np.maximum(place.free_kw - used_kw, 0.0).T.tolist()
            found.append(Room(place.cap, place.sites, up_kw, down_kw))
        return found

    def exceeded(self, order: str, movable: Collection[str], at_s: float, now: float) -> set[str]:
        """The sites under each cap that the order passes, together with the orders before it."""
        found: set[str] = set()
        for place in self._places:
            sales = list(self._sales(place, order))
            own = [each for each in sales if each.order == order and each.share.site in movable]
            own_kw = self._used_kw(
                [each for each in own if each.overlaps(at_s, math.inf)], at_s, now
            )
            over_kw = self._used_kw(sales, at_s, now) - place.free_kw
            if (np.minimum(own_kw, over_kw) > TOLERANCE_KW).any():
                found |= place.sites
        return found

    def _sales(self, place: _Place, newest: str | None) -> Iterator[Sale]:
        last = self._ages.get(newest or "", math.inf)
        for site in place.sites:
            yield from (s for s in self._timeline.at(site) if self._ages.get(s.order, -1) <= last)

    def _peak_kw(self, sales: list[Sale], from_s: float, until_s: float, now: float) -> Sides:
        moments = {from_s, *(at for each in sales for at in each.share.edges_s(from_s, until_s))}
        found: Sides = np.max([self._used_kw(sales, at_s, now) for at_s in moments], axis=0)
        return found

    def _used_kw(self, sales: list[Sale], at_s: float, now: float) -> Sides:
        found = np.zeros(2)
        for sale in sales:
            share, end_s = sale.share, sale.share.end_s
            is_unheard = share.site in self._offline or now > end_s + CANCEL_S
            if share.commands and is_unheard:
                end_s = max(end_s, share.told_until_s or math.inf)
            if not share.start_s <= at_s < end_s:
                continue
            if share.amounts:
                found += _sides_kw(sale.product, share.amounts[share.step_at(at_s)])
            elif frame := self._frames.get(share.key):
                found += swing_kw(frame)
        return found
