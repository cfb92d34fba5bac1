"""An order that is met by awarding bids, and settled from the energy that was measured."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

from aggregator.fleet import Key
from aggregator.jobs.job import Share
from aggregator.jobs.measured import MeasuredJob
from aggregator.methods import bids
from gateway.flexframe.frame import Frame
from gateway.flexframe.terms import Bid

SAMPLES_S = 8.0
SETTLE_S = 75.0
"""Samples come seconds after their time, and from a metered site a minute after."""


class BidsJob(MeasuredJob):
    cancel_rank = -1

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """An award that stands is kept, and only what is missing is bought."""
        order, start_s = self.order, max(now, self.order.start_s)
        for share in self.current(now):
            share.end_s = share.end_s if share.key in frames or self.is_assumed(share, now) else now
        held = {share.key: share.amounts[0] for share in self.current(now)}
        need_kw = order.steps_kw[0] - sum(held.values())
        # An award is cut short at the order's end, so a longer bid costs no more.
        length = {"duration_s": order.end_s - start_s}
        on_offer = [
            (*key, bid.model_copy(update=length), bid.power_kw - frame.active_power.baseline_kw)
            for key, frame in frames.items()
            if key not in held and frame.cost and frame.active_power
            for bid in frame.cost.bids
            if bid.duration_s >= order.end_s - start_s
            and datetime.fromisoformat(bid.valid_until).timestamp() > start_s + 1
            and (order.price_per_kwh is None or bid.price_per_kwh <= order.price_per_kwh)
        ]
        found = bids.accept(on_offer, need_kw if need_kw * order.steps_kw[0] > 0 else 0.0)
        self.record.short_kw = found.short_kw
        for site, der, bid, change_kw in found.accepted:
            share = Share(
                site=site, der=der, start_s=start_s, end_s=order.end_s, amounts=[change_kw]
            )
            share.baseline_kw, share.bid = bid.power_kw - change_kw, bid.model_dump()
            self.record.shares.append(share)
            self.send(share, "award", bid=bid.id, der=der, start=start_s)
            self.send(share, "cancel", order=share.commands[0], start=order.end_s)
        prices = [share.bid["price_per_kwh"] for share in self.current(now) if share.bid]
        self.record.price_per_kwh = max(prices, default=None)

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
        ran = [
            share for share in self.record.shares if share.bid and share.end_s > share.start_s + 1
        ]
        measured_kwh: dict[Key, float] = defaultdict(float)
        for share in ran:
            measured_kwh[share.key] += self.means.measured_kwh(share)
        awards = {s.key: bids.Offered(*s.key, Bid.model_validate(s.bid), s.amounts[0]) for s in ran}
        marginal = max((each.bid.price_per_kwh for each in awards.values()), default=None)
        accepted = bids.Acceptance(list(awards.values()), 0.0, marginal, 0.0)
        self.record.settlement = bids.settle(accepted, measured_kwh, self.market.pay)
