"""An order that is met by awarding bids, and settled from the energy that was measured."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

from aggregator.fleet import Key
from aggregator.jobs.job import UNDER_WAY_S
from aggregator.jobs.measured import MeasuredJob
from aggregator.jobs.record import Share
from aggregator.methods import bids
from gateway.flexframe.frame import Frame
from gateway.flexframe.terms import Bid

SAMPLES_S = 8.0
SETTLE_S = 75.0
"""Samples come seconds after their time, and from a metered site a minute after."""
RENEW_S = 10.0
"""This long before an award ends, what is to follow it is bought."""


class BidsJob(MeasuredJob):
    cancel_rank = -1
    _seen: object = None

    def needs_plan(self, now: float, frames: Mapping[Key, Frame]) -> bool:
        """Also when an award nears its end or ends, and when a bid appears that could be needed."""
        moments = self._moments(now)
        is_open = any(self._lack_kw(now, at_s) for at_s in moments)
        ids = {(k, b.id) for k, f in frames.items() if is_open and f.cost for b in f.cost.bids}
        seen, self._seen = self._seen, (moments[1:], len(self.current(now)), ids)
        return super().needs_plan(now, frames) or seen != self._seen

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """An award that stands is kept, and only what is missing is bought."""
        for share in sorted(self.current(now), key=_price, reverse=True):
            is_lost = share.key not in frames and not self.is_assumed(share, now)
            if is_lost or (share.site in self.reachable and share.site in self.over_cap(now)):
                share.end_s = now
        for at_s in self._moments(now):
            self._buy(now, at_s, frames)
        at_s = max(now, self.order.start_s)
        self.record.short_kw = self._lack_kw(now, at_s)
        running = [share for share in self.current(now) if share.start_s <= at_s]
        self.record.price_per_kwh = max(map(_price, running), default=None)

    def _moments(self, now: float) -> list[float]:
        """The first from which power is wanted, and the ends of awards that come soon."""
        ends_s = {share.end_s for share in self.current(now)} - {self.order.end_s}
        return [max(now, self.order.start_s), *sorted(s for s in ends_s if s <= now + RENEW_S)]

    def _lack_kw(self, now: float, at_s: float) -> float:
        ordered_kw = self.order.steps_kw[0]
        lack_kw = ordered_kw - sum(share.kw_at(at_s) for share in self.current(now))
        return round(abs(lack_kw), 6) if lack_kw * ordered_kw > 0 else 0.0

    def _buy(self, now: float, start_s: float, frames: Mapping[Key, Frame]) -> None:
        order, left_s = self.order, self.order.end_s - start_s
        # An award that is to begin soon must not be bought a second time.
        later_s = [share.start_s for share in self.current(now) if share.start_s > start_s]
        need_kw = min(self._lack_kw(now, at_s) for at_s in (start_s, *later_s))
        if not need_kw or left_s <= UNDER_WAY_S:
            return
        held = {share.key for share in self.current(now)}
        spent = {(s.key, s.bid["id"]) for s in self.record.shares if s.bid and _has_run(s)}
        on_offer = {
            (key, bid.id): (bid, bid.power_kw - frame.active_power.baseline_kw)
            for key, frame in frames.items()
            if key not in held and frame.cost and frame.active_power
            for bid in frame.cost.bids
            if (key, bid.id) not in spent
            and bid.duration_s >= min(left_s, RENEW_S)
            and datetime.fromisoformat(bid.valid_until).timestamp() > start_s + 1
            and (order.price_per_kwh is None or bid.price_per_kwh <= order.price_per_kwh)
        }
        # Compared over the same time, a bid is no cheaper for being short.
        alike = [
            (*key, bid.model_copy(update={"duration_s": left_s}), change_kw)
            for (key, _), (bid, change_kw) in on_offer.items()
        ]
        rooms = self.means.caps.rooms(order.ref, (), [start_s, order.end_s], now)
        found = bids.accept(alike, math.copysign(need_kw, order.steps_kw[0]), rooms=rooms)
        for site, der, taken, change_kw in found.accepted:
            self._award((site, der), on_offer[(site, der), taken.id][0], change_kw, start_s)
        self.means.timeline.note(order.ref, "power", self.record, is_exclusive=True)

    def _award(self, key: Key, bid: Bid, change_kw: float, start_s: float) -> None:
        end_s = min(start_s + bid.duration_s, self.order.end_s)
        share = Share(site=key[0], der=key[1], start_s=start_s, end_s=end_s, amounts=[change_kw])
        share.baseline_kw = bid.power_kw - change_kw
        share.bid = bid.model_dump() | {"duration_s": end_s - start_s}
        self.record.shares.append(share)
        award = self.send(share, "award", bid=bid.id, der=key[1], start=start_s)
        if end_s < start_s + bid.duration_s:
            self.send(share, "cancel", order=award, start=end_s)
        else:
            share.told_until_s = end_s

    def wind_up(self, now: float, online: frozenset[str]) -> None:
        self.withdraw_ended(now, online)  # The cancel that went with the award may have been lost.
        if now >= self.order.end_s + SAMPLES_S:
            self._settle()
            self.record.state = "done"
            self.record.is_over = now >= self.order.end_s + SETTLE_S

    def cancel(self, now: float, online: frozenset[str]) -> None:
        super().cancel(now, online)
        self._settle()
        last_s = max((share.end_s for share in self.record.shares), default=0.0)
        self.record.is_over &= now >= last_s + SETTLE_S

    def _settle(self) -> None:
        ran = [share for share in self.record.shares if share.bid and _has_run(share)]
        marginal, paid = max(map(_price, ran), default=None), defaultdict[str, float](float)
        for share in ran:
            award = bids.Offered(*share.key, Bid.model_validate(share.bid), share.amounts[0])
            accepted = bids.Acceptance([award], 0.0, marginal, 0.0)
            measured_kwh = {share.key: self.means.measured_kwh(share)}
            paid[share.site] += bids.settle(accepted, measured_kwh, self.market.pay)[share.site]
        self.record.settlement = dict(paid)


def _price(share: Share) -> float:
    return float(share.bid["price_per_kwh"]) if share.bid else 0.0


def _has_run(share: Share) -> bool:
    return share.end_s > share.start_s + 1
