"""An order that is met by moving a price. Its quantity is what the DERs that answer prices make."""

import math
from collections.abc import Mapping

import numpy as np

from aggregator.fleet import Key
from aggregator.jobs.caps import swing_kw
from aggregator.jobs.gauge import is_heard
from aggregator.jobs.job import UNDER_WAY_S, Job
from aggregator.jobs.record import Share
from aggregator.methods.price import PriceSignal
from gateway.flexframe.frame import Frame

UPDATE_S = 1.0


class PriceJob(Job):
    _signal: PriceSignal | None = None
    _updated_at = _renewed_at = -math.inf

    @property
    def notice_s(self) -> float:
        return 0.0

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        wanted = self._within_caps(now, frames)
        for share in self.current(now):
            share.end_s = share.end_s if share.key in wanted or self.is_assumed(share, now) else now
            wanted.discard(share.key)
        end_s = self.order.end_s
        self.record.shares += [
            Share(site=s, der=d, start_s=now, end_s=end_s) for s, d in sorted(wanted)
        ]

    def _within_caps(self, now: float, frames: Mapping[Key, Frame]) -> set[Key]:
        """A DER decides for itself, so it hears the price only if a cap can take all its range."""
        held, found = {share.key for share in self.current(now)}, set()
        rooms = self.rooms(now, [now, self.order.end_s])
        left_kw = [np.array([room.kw(1), room.kw(-1)]) for room in rooms]
        for key in sorted(frames, key=lambda key: (key not in held, key)):
            if (cost := frames[key].cost) and cost.follows_price:
                own = [kw for room, kw in zip(rooms, left_kw, strict=True) if key[0] in room.sites]
                if all((swing_kw(frames[key]) <= kw + 1e-6).all() for kw in own):
                    found.add(key)
                    for kw in own:
                        kw -= swing_kw(frames[key])
        return found

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        self.withdraw_ended(now, online)
        if now - self._updated_at < UPDATE_S and all(s.commands for s in self.current(now)):
            return
        self._updated_at, market, record = now, self.market, self.record
        if self._signal is None:
            minimum, maximum = market.least_price, market.greatest_price
            known = (record.price_per_kwh, self.order.price_per_kwh, (minimum + maximum) / 2)
            start = min(max(next(each for each in known if each is not None), minimum), maximum)
            self._signal = PriceSignal(market.margin_kw, market.price_step, minimum, maximum, start)
        shares, target_kw = self.current(now), self.order.steps_kw[self.step_at(now)]
        made_kw = sum(self.means.fleet.power_kw(share.key) or 0.0 for share in shares)
        price = self._signal.update(now, made_kw, target_kw)
        record.short_kw = round(max(0.0, abs(made_kw - target_kw) - market.margin_kw), 3)
        sites = self.means.fleet.sites()
        is_fresh = all(is_heard(sites.get(share.site), now) for share in shares)
        record.state = "short" if record.short_kw else "met"
        record.basis = "measured" if is_fresh else "assumed"
        is_news = price != record.price_per_kwh or now - self._renewed_at >= self.means.lease_s / 3
        record.price_per_kwh, self._renewed_at = price, now if is_news else self._renewed_at
        for share in [each for each in shares if is_news or not each.commands]:
            end_s = min(now + self.means.lease_s, self.order.end_s)
            if end_s > now + UNDER_WAY_S and share.site in self.reachable:
                self.renew(share, "price", [{"price_per_kwh": price, "end": end_s}])
