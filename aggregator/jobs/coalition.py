"""An order that a coalition meets. Its shares stand until something calls for others.

A DER or site that falls short is limited to what it gives, so it cannot double its replacement
when it recovers. Whatever nobody else can take stays with it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from aggregator.fleet import Key
from aggregator.jobs.gauge import Reading
from aggregator.jobs.job import Means
from aggregator.jobs.measured import MeasuredJob
from aggregator.jobs.record import Dispatch, Share
from aggregator.jobs.timeline import is_divisible
from aggregator.methods.coalition import formation
from aggregator.model import Market, Order
from gateway.control.spec import WEATHER_KINDS
from gateway.flexframe.frame import Frame

SOLVE_S, RESOLVE_S = 25.0, 5.0
DOUBT_S = 60.0
"""For this long after a shortfall, what was measured counts for more than the frame."""
NEAR = 0.8
"""One that gives this part of a lowered share errs by a factor, and is not lowered again."""
Plan = dict[Key, list[float]]
"""Each DER's amount at each step."""
_SPEED = {"delay_s", "ramp_kw_per_s", "speed_source"}
"""No order changes these, so a member's newest frame counts."""


@dataclass(slots=True)
class Doubt:
    max_kw: float
    """The largest share that it is trusted with."""
    left_kw: float
    """The share that it keeps if nobody else can take it."""
    until: float


class CoalitionJob(MeasuredJob):
    books_ahead = shares_ders = True
    switch_s = 0.0
    """How far ahead new shares take over from old ones."""

    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        super().__init__(order, market, record, means)
        self._doubts: dict[Key, Doubt] = {}
        self._assumed: list[Share] = []
        self._is_firm = False

    def move_end(self, now: float, before_s: float) -> None:
        """The next plan replaces each share, as none has the new steps."""

    def needs_plan(self, now: float, frames: Mapping[Key, Frame]) -> bool:
        if not self._is_firm and now >= self.order.start_s - self.means.lease_s:
            # What was booked rests on baselines, charge and weather that have moved since.
            self._is_firm, shares = True, self.record.shares
            if all(self._has_steps(s) and not (s.commands or s.told_until_s) for s in shares):
                self.record.shares, self.record.frames = [], {}
                return True
        is_back = any(
            share.end_s > now and share.site in self.reachable and not self._has_steps(share)
            for share in self._assumed
        )
        return is_back or super().needs_plan(now, frames)

    def heed(self, now: float, readings: list[tuple[Share, Reading | None]]) -> bool:
        is_news = False
        for share, reading in readings:
            if not reading or share.end_s <= now + self.switch_s:
                continue
            amount_kw = share.kw_at(now)
            part = min(max(reading.given_kw / amount_kw, 0.0), 1.0) if amount_kw else 1.0
            for key, amounts in _by_der(share).items():
                kw, doubt = amounts[share.step_at(now)], self._doubts.get(key)
                if doubt and abs(kw) > doubt.max_kw + reading.tolerance_kw:  # Nobody could take it.
                    doubt.max_kw, doubt.until = abs(kw) * part, now + DOUBT_S
                elif reading.is_stuck and kw and not (doubt and part > NEAR):
                    # One that fails at what it has just given would be followed down step by step.
                    max_kw = 0.0 if doubt else abs(kw) * part
                    self._doubts[key] = Doubt(max_kw, doubt.left_kw if doubt else kw, now + DOUBT_S)
                    is_news = True
                elif reading.is_stuck and doubt:
                    doubt.until = now + DOUBT_S
        self._doubts = {key: each for key, each in self._doubts.items() if each.until > now}
        return is_news

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        before = {key: self._as_before(key, frame, now) for key, frame in frames.items()}
        self._adopt(now, self._choose(now, before), before)

    def improve(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """Frames move a little all the time, and the shares must not move with them."""
        record, first = self.record, self.step_at(now)
        kept = record.model_dump(include={"short_kw", "short_reason", "cost", "gap"})
        before = {key: self._as_before(key, frame, now) for key, frame in frames.items()}
        wanted = self._choose(now, before)
        held = {k: kws for s in self._movable(now) for k, kws in _by_der(s).items()}
        slack_kw = 0.01 * sum(map(abs, self.order.steps_kw[first:]))
        gain_kw = self._trusted_kw(wanted, first) - self._trusted_kw(held, first)
        is_met = kept["short_kw"] > 1e-3 >= record.short_kw
        is_better = gain_kw > slack_kw or kept["short_kw"] - record.short_kw > slack_kw
        if is_better or is_met or not held:
            self._adopt(now, wanted, before)
        else:
            for name, value in kept.items():
                setattr(record, name, value)

    def _trusted_kw(self, plan: Plan, first: int) -> float:
        limits = {key: each.max_kw for key, each in self._doubts.items()}
        return sum(
            math.copysign(min(abs(kw), limits.get(key, math.inf)), kw * ordered_kw)
            for key, amounts in plan.items()
            for kw, ordered_kw in zip(amounts[first:], self.order.steps_kw[first:], strict=False)
        )

    def _has_steps(self, share: Share) -> bool:
        return (share.step_s, share.end_s) == (self.order.step_s, self.order.end_s)

    def _movable(self, now: float) -> list[Share]:
        return [s for s in self.current(now + self.switch_s) if not self.is_assumed(s, now)]

    def _adopt(self, now: float, wanted: Plan, frames: Mapping[Key, Frame]) -> None:
        order, first, at_s = self.order, self.step_at(now), now + self.switch_s
        new = {share.key: share for share in self._shares(wanted, frames)}
        for share in self._movable(now):
            same = new.get(share.key)
            if same and self._has_steps(share) and same.amounts[first:] == share.amounts[first:]:
                share.parts = new.pop(share.key).parts
            else:
                share.end_s = at_s
        is_running = any(share.commands for share in self.record.shares)
        for share in new.values():
            share.start_s = max(at_s if is_running else now, order.start_s)
        self.record.shares = [
            share
            for share in (*self.record.shares, *new.values())
            if share.commands or share.start_s < share.last_s
        ]
        self.record.frames |= {
            ":".join(key): frames[key] for key in wanted if not is_divisible(frames[key])
        }

    def _shares(self, plan: Plan, frames: Mapping[Key, Frame]) -> list[Share]:
        times = {"start_s": self.order.start_s, "end_s": self.order.end_s}
        return [
            Share(site=site, der=der, amounts=amounts, baseline_kw=power.baseline_kw, **times)
            for (site, der), amounts in plan.items()
            if (power := frames[site, der].active_power)
        ]

    def _as_before(self, key: Key, frame: Frame, now: float) -> Frame:
        """A plan covers the whole of the present step, so storage gets back what it gave in it."""
        storage = frame.energy_storage
        if storage and storage.soc_pct is not None and self.holds_ders:
            from_s = self.order.start_s + self.step_at(now) * self.order.step_s
            given_kwh = sum(
                (share := each.share).amounts[share.step_at(now)]
                * max(0.0, min(share.end_s, now) - max(share.start_s, from_s))
                for each in self.means.timeline.power(key, from_s, now)
                if each.order == self.order.ref
            )
            loss_pct = storage.discharge_loss_pct if given_kwh > 0 else -storage.charge_loss_pct
            soc_pct = storage.soc_pct + given_kwh / 3600 * (100 + loss_pct) / storage.capacity_kwh
            storage = storage.model_copy(update={"soc_pct": min(max(soc_pct, 0.0), 100.0)})
        # The frame of a DER that this order has switched or curtailed no longer shows its choices.
        before = self.record.frames.get(":".join(key), frame)
        power = before.active_power
        if power and frame.active_power and before is not frame:
            power = power.model_copy(update=frame.active_power.model_dump(include=_SPEED))
        control = frame.primary_frequency_control
        return before.model_copy(
            update={
                "energy_storage": storage,
                "active_power": power,
                "primary_frequency_control": control,
            }
        )

    def _choose(self, now: float, frames: Mapping[Key, Frame]) -> Plan:
        order, market, record, first = self.order, self.market, self.record, self.step_at(now)
        edges_s = [order.start_s + n * order.step_s for n in range(first, len(order.steps_kw) + 1)]
        self._assumed = [share for share in self.current(now) if self.is_assumed(share, now)]
        need_kw = [
            kw - sum(share.kw_at(max(now, at_s, share.start_s)) for share in self._assumed)
            for kw, at_s in zip(order.steps_kw[first:], edges_s, strict=False)
        ]
        product = None if market.product == "power" else market.product
        request = formation.Request(
            product,
            [round(max(kw, 0.0) if product else kw, 6) for kw in need_kw],
            order.step_s,
            market.cover_largest,
            0.0 if record.shares else market.least_bid_kw,  # What is begun goes on.
            start_s=max(now, order.start_s),
            ramp_s=min(order.step_s, market.ramp_s),
            rooms=self.rooms(now, edges_s),
        )
        candidates = self._candidates(frames, edges_s, now)
        found = formation.choose(candidates, request, RESOLVE_S if record.shares else SOLVE_S)
        record.cost, record.gap = found.cost, found.gap
        record.short_kw, record.short_reason = found.short_kw, found.reason
        plan = dict(found.shares_kw)
        if found.short_kw and self._doubts:
            capped = {site for room in request.rooms for site in room.sites}
            free = {key: frame for key, frame in frames.items() if key[0] not in capped}
            self._leave_with_the_weak(plan, list(request.kw), free)
        return {key: [0.0] * first + [round(kw, 6) for kw in kws] for key, kws in plan.items()}

    def _candidates(
        self, frames: Mapping[Key, Frame], edges_s: list[float], now: float
    ) -> list[formation.Candidate]:
        sites, timeline, found = self.means.fleet.sites(), self.means.timeline, []
        from_s = max(now, edges_s[0])
        # A site that cannot maintain a reserve has tried all its DERs.
        weak_sites = set() if self.holds_ders else {site for site, _ in self._doubts}
        for key, frame in frames.items():
            forecast, firm_kw = sites[key[0]].forecast if key[0] in sites else None, None
            if forecast and frame.type.kind in WEATHER_KINDS:
                firm_kw = forecast.firm_kw(key[1], edges_s[:-1], self.order.step_s)
            is_running = any(
                each.product == self.market.product and each.overlaps(from_s - 1, from_s + 1)
                for each in timeline.of(key)
            )
            booked = timeline.booked(key, self.order.ref, edges_s, now)
            max_kw = 0.0 if key[0] in weak_sites else math.inf
            max_kw = self._doubts[key].max_kw if key in self._doubts else max_kw
            found.append(formation.Candidate(frame, firm_kw, booked, max_kw, is_running))
        return found

    def _leave_with_the_weak(
        self, plan: Plan, need_kw: list[float], frames: Mapping[Key, Frame]
    ) -> None:
        """They may recover, and the measurement counts what they lack until then."""
        had_kw = lacks_kw = [
            kw - sum(each[step] for each in plan.values()) for step, kw in enumerate(need_kw)
        ]
        for key in sorted(self._doubts.keys() & frames.keys()):
            doubt, amounts = self._doubts[key], list(plan.get(key, [0.0] * len(need_kw)))
            more_kw = [
                sorted((0.0, lack_kw, doubt.left_kw - kw))[1] * (lack_kw * doubt.left_kw > 0)
                for lack_kw, kw in zip(lacks_kw, amounts, strict=True)
            ]
            power = frames[key].active_power
            if (power and power.steps_kw) or not (is_divisible(frames[key]) or any(amounts)):
                more_kw = [  # It may be unable to run between the two.
                    more * (abs(kw + more - doubt.left_kw) < 1e-6)
                    for more, kw in zip(more_kw, amounts, strict=True)
                ]
            if any(more_kw):
                plan[key] = [a + b for a, b in zip(amounts, more_kw, strict=True)]
                lacks_kw = [a - b for a, b in zip(lacks_kw, more_kw, strict=True)]
        record = self.record
        short_kw = round(record.short_kw - max(map(abs, had_kw)) + max(map(abs, lacks_kw)), 4)
        record.short_kw = short_kw if short_kw > 1e-3 else 0.0
        record.short_reason = f"the pool is {short_kw:.6g} kW short" if record.short_kw else None


def _by_der(share: Share) -> Plan:
    return {(share.site, der): kws for der, kws in share.parts.items()} or {
        share.key: share.amounts
    }
