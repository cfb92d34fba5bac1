"""An order whose state follows what its shares are measured to give."""

import math
from collections.abc import Mapping

from aggregator.fleet import Key, Site
from aggregator.jobs.gauge import OF_SHARE, Gauge, Reading, is_heard
from aggregator.jobs.job import Job, Means
from aggregator.jobs.record import Dispatch, Share
from aggregator.model import Market, Order
from gateway.flexframe.frame import Frame


class MeasuredJob(Job):
    """`plan` leaves the plan's own shortfall in the record, and the measured one is added here."""

    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        super().__init__(order, market, record, means)
        self._gauge = Gauge(market.product, market.ramp_s)
        if record.planned_short_kw is None and record.state != "waiting":
            record.planned_short_kw = record.short_kw
        self._error_kw = record.short_kw - (record.planned_short_kw or 0.0)
        self._reason = None if self._error_kw else record.short_reason
        """Why the plan is short."""

    def steer(self, now: float, frames: Mapping[Key, Frame]) -> None:
        sites = self.means.fleet.sites() if now >= self.order.start_s else {}
        record, readings = self.record, self._read(now, sites)
        is_forced = self.heed(now, readings) | self.needs_plan(now, frames)
        is_forced |= record.state == "waiting"
        if is_forced or (record.state == "short" and self.may_retry(now)):
            record.short_kw, record.short_reason = record.planned_short_kw or 0.0, self._reason
            self.note_plan(now, frames)
            (self.plan if is_forced else self.improve)(now, frames)
            if now > self.order.start_s and self.market.product != "power_factor":
                # A better plan has delivered nothing yet.
                self._error_kw += max(0.0, (record.planned_short_kw or 0.0) - record.short_kw)
            record.planned_short_kw, self._reason = record.short_kw, record.short_reason
            record.anchor(self.order.start_s, self.order.step_s)
        self._judge(now, readings, sites)

    def heed(self, now: float, readings: list[tuple[Share, Reading | None]]) -> bool:
        """Returns whether the readings call for a new plan."""
        return False

    def improve(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """Tries again for what is lacking."""
        self.plan(now, frames)

    def _read(self, now: float, sites: Mapping[str, Site]) -> list[tuple[Share, Reading | None]]:
        """Of the running shares that are within reach."""
        shares = [s for s in self.current(now) if s.start_s <= now and s.site in self.reachable]
        self._gauge.keep({share.key for share in shares})
        if self.market.product == "power_factor":
            return [(share, None) for share in shares]
        found = []
        for share in shares:
            total_kw = share.kw_at(now) + share.beside_kw(now)
            if not share.der:
                total_kw = self.means.timeline.reserve_kw(share.site, self.market.product, now)
            site = sites.get(share.site) or Site()
            found.append((share, self._gauge.read(share, site, total_kw, now)))
        return found

    def _judge(
        self, now: float, readings: list[tuple[Share, Reading | None]], sites: Mapping[str, Site]
    ) -> None:
        """A measured shortfall stands until new readings show that it is gone."""
        record, short_kw, reason = self.record, self.record.planned_short_kw or 0.0, self._reason
        known = [(share, each) for share, each in readings if each and share.end_s > now]
        error_kw = abs(sum(each.given_kw - share.kw_at(now) for share, each in known))
        tolerance_kw = math.hypot(*(each.tolerance_kw for _, each in known))
        ordered_kw = abs(self.order.steps_kw[self.step_at(now)])
        error_kw *= error_kw > (tolerance_kw := max(tolerance_kw, OF_SHARE * ordered_kw))
        running = {id(s) for s in self.current(now) if s.site in self.reachable}
        is_whole = running == {id(share) for share, _ in known}
        is_news = abs(error_kw - self._error_kw) > tolerance_kw / 2 or not error_kw
        if is_news and (is_whole or error_kw > self._error_kw):
            self._error_kw = round(error_kw, 3)
        if self._error_kw:
            measured = f"the sites are measured {self._error_kw:g} kW off their shares"
            reason = f"{reason}, and {measured}" if reason else measured
        record.short_kw, record.short_reason = round(short_kw + self._error_kw, 4), reason
        record.state = "short" if record.short_kw > 1e-3 else "met"
        if now < self.order.start_s or not (is_whole or self._error_kw):
            record.basis = "planned"
        else:
            is_assumed = any(
                self.is_assumed(share, now) or not is_heard(sites.get(share.site), now)
                for share in self.current(now)
                if share.kw_at(now)
            )
            record.basis = "assumed" if is_assumed else "measured"
