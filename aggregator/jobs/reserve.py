"""An order for reserve capacity. It is sent for its whole time, so that it outlasts a lost link."""

import math
from collections import defaultdict
from collections.abc import Mapping

from aggregator.fleet import Key
from aggregator.jobs.coalition import CoalitionJob, Plan
from aggregator.jobs.job import UNDER_WAY_S
from aggregator.jobs.record import Share
from gateway.control.products import PRODUCTS
from gateway.flexframe.frame import Frame


class ReserveJob(CoalitionJob):
    holds_ders = False
    switch_s = UNDER_WAY_S
    cancel_rank = -1
    """Reserves add up, so the old must make room for the new. Both name the same moment."""

    @property
    def notice_s(self) -> float:
        return 86400.0

    def needs_plan(self, now: float, frames: Mapping[Key, Frame]) -> bool:
        return super().needs_plan(now, frames) or self._is_too_slow(now, frames)

    def _is_too_slow(self, now: float, frames: Mapping[Key, Frame]) -> bool:
        """Before the start, only a site's frames can show that."""
        name, reach_kw = self.market.product, defaultdict[str, float](float)
        if PRODUCTS[name].signal or now >= self.order.start_s:
            return False
        for (site, _), frame in frames.items():
            if (control := frame.primary_frequency_control) and name in control.products:
                reach_kw[site] += control.products[name].reach_kw
        return any(reach_kw[each.site] < max(each.amounts) - 1e-3 for each in self._movable(now))

    def _shares(self, plan: Plan, frames: Mapping[Key, Frame]) -> list[Share]:
        by_site: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for (site, der), amounts in plan.items():
            by_site[site][der] = amounts
        return [
            Share(
                site=site,
                start_s=self.order.start_s,
                end_s=self.order.end_s,
                amounts=[round(sum(step), 6) for step in zip(*parts.values(), strict=True)],
                parts=parts,
            )
            for site, parts in by_site.items()
        ]

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        self.withdraw_ended(now, online, self.switch_s)
        for share in self.current(now + self.switch_s):
            for step in () if share.commands else range(share.step_at(now), len(share.amounts)):
                start_s = share.origin_s + step * share.step_s
                times = {"start": max(start_s, share.start_s), "end": start_s + share.step_s}
                capacity_kw = math.floor(share.amounts[step] * 1e4) / 1e4
                if capacity_kw and times["end"] > max(times["start"] + 0.05, now + UNDER_WAY_S):
                    product = self.market.product
                    self.send(share, "reserve", product=product, capacity_kw=capacity_kw, **times)
