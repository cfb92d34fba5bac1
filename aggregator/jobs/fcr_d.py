"""An order for FCR-D, which must not run on at a site that the order has left.

A gateway applies a new volume at once, but continues an FCR-D that ends while activated. So a site
that is left gets a last volume of next to nothing, and that is what continues. Where the order
itself ends or pauses, its sites run on as the rule demands.
"""

from collections.abc import Mapping

from aggregator.fleet import Key
from aggregator.jobs.job import Means
from aggregator.jobs.record import Command, Dispatch
from aggregator.jobs.reserve import ReserveJob
from aggregator.model import Market, Order
from gateway.flexframe.frame import Frame

LAST_KW, LAST_S = 1e-4, 5.0
AHEAD_S = 2.0
_INSTANT_S = 0.01


class FcrDJob(ReserveJob):
    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        super().__init__(order, market, record, means)
        self._sites: set[str] | None = None
        """Those within reach that it may use or has used. None unless it has just had its turn."""
        self._idle: set[str] = set()
        """Those of them that hold nothing, and have been seen to."""

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        super().command(now, frames, online)
        used = {share.site for share in self.record.shares} & self.reachable
        self._sites = used | {site for site, _ in frames}

    def align(self, now: float) -> None:
        sites, self._sites, at_s = self._sites, None, now + AHEAD_S
        if sites is None or at_s <= self.order.start_s:
            return
        product, timeline = self.market.product, self.means.timeline
        idle = {site for site in sites if not timeline.reserve_kw(site, product, at_s)}
        for site in sorted(idle - self._idle):
            left_s = self._left_at(site, at_s)
            if left_s and self._goes_on(max(left_s, now) + _INSTANT_S):
                times = {"start": left_s, "end": max(left_s, now) + LAST_S}
                fields = {"product": product, "capacity_kw": LAST_KW, **times}
                self.outbox.add(Command(site=site, kind="reserve", fields=fields))
        self._idle = idle

    def _goes_on(self, at_s: float) -> bool:
        return at_s < self.order.end_s and self.order.steps_kw[self.step_at(at_s)] > 0

    def _left_at(self, site: str, until_s: float) -> float | None:
        """When its volume last ended, for this order or for one that this order follows."""
        start_s = self.order.start_s
        ends_s = [
            at_s
            for sale in self.means.timeline.at(site)
            if sale.product == self.market.product
            for at_s in sale.share.edges_s(start_s - _INSTANT_S, until_s + _INSTANT_S)
            if sale.order == self.order.ref or at_s < start_s + _INSTANT_S
            if sale.share.kw_at(at_s - _INSTANT_S)
        ]
        return max(ends_s, default=None)
