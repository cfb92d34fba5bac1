"""An order for power.

Setpoints are leased a short time ahead and renewed, so that a site which drops out soon stops by
itself. A DER has one setpoint, so each order that shares it sends the sum of them all.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

from aggregator.fleet import Key
from aggregator.jobs.coalition import DOUBT_S, CoalitionJob, Doubt
from aggregator.jobs.job import UNDER_WAY_S, Means
from aggregator.jobs.record import Dispatch, Share
from aggregator.jobs.timeline import is_divisible
from aggregator.model import Market, Order
from gateway.control.spec import WEATHER_KINDS
from gateway.flexframe.frame import Frame

BEHIND_S = 30.0
"""What is to begin at once is dated this far back, for a site whose clock is behind."""


class PowerJob(CoalitionJob):
    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        super().__init__(order, market, record, means)
        self._renewed_at = -math.inf
        self._frames: Mapping[Key, Frame] = {}
        self._leased: dict[Key, object] = {}
        """What each DER's last lease was made from."""

    def improve(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """A gateway keeps a limit that a DER has shown until it is asked for more. So ask."""
        sign, span_s = (
            math.copysign(1, self.order.steps_kw[self.step_at(now)]),
            [now, self.order.end_s],
        )
        for key, frame in frames.items() if now >= self.order.start_s else ():
            found = None if key in self._doubts else _doubted(frame, sign, now)
            if found and not self.means.timeline.booked(key, self.order.ref, span_s, now):
                self._doubts[key] = found
        super().improve(now, frames)

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        if now - self._renewed_at >= self.means.lease_s / 3:
            self._renewed_at, self._leased = now, {}
        self._frames = frames
        self.withdraw_ended(now, online)

    def align(self, now: float) -> None:
        frames, self._frames = self._frames, {}
        for share in self.current(now):
            if (frame := frames.get(share.key)) and frame.active_power:
                # Half its delay early, a DER is as much before each step as it is after.
                lead_s = round(frame.active_power.delay_s / 2, 1)
                others = self._others(share, now, lead_s)
                basis = lead_s, [(id(each), each.end_s) for each in (share, *others)]
                if self._leased.get(share.key) != basis:
                    self._leased[share.key] = basis
                    self._lease(share, others, now, lead_s, frame)

    def _others(self, share: Share, now: float, lead_s: float) -> list[Share]:
        """Those beside it, and those that follow it at once."""
        until_s = min(share.end_s, now + self.means.lease_s) + lead_s + UNDER_WAY_S
        sales = self.means.timeline.power(share.key, now, until_s) if self.holds_ders else []
        return [each.share for each in sales if each.share is not share and not each.is_exclusive]

    def _lease(
        self, share: Share, others: list[Share], now: float, lead_s: float, frame: Frame
    ) -> None:
        from_s, until_s = max(now, share.start_s), min(now + self.means.lease_s, share.end_s)
        last_s = min(until_s + lead_s, share.end_s)
        inner = {round(at_s, 3) for s in (share, *others) for at_s in s.edges_s(from_s, last_s)}
        # A setpoint at its baseline would keep PV from following the sun.
        runs_free = self.holds_ders and frame.type.kind in WEATHER_KINDS
        share.beside = [each for each in share.beside if each[0] < from_s]
        commands = []
        for start_s, end_s in pairwise(sorted({from_s, *inner, last_s})) if from_s < last_s else ():
            at_s = (start_s + end_s) / 2
            beside_kw = sum(each.kw_at(at_s) for each in others)
            if beside_kw != share.beside_kw(at_s):
                share.beside.append((start_s, beside_kw))
            # A setpoint that overlapped the next one's start would end it.
            is_followed = any(
                each.start_s <= end_s + 0.01 < each.end_s
                and (each.kw_at(end_s + 0.01) or not runs_free)
                for each in (share, *others)
            )
            early_s = lead_s if start_s > now else BEHIND_S
            times = {"start": start_s - early_s, "end": min(end_s - lead_s * is_followed, until_s)}
            is_in_time = times["end"] > max(times["start"] + 0.05, now + UNDER_WAY_S)
            if is_in_time and (share.kw_at(at_s) or not runs_free):
                commands.append(self._asked(share, share.step_at(at_s), beside_kw) | times)
        self.renew(share, "setpoint", commands)

    def _asked(self, share: Share, step: int, beside_kw: float) -> dict[str, float]:
        return {"power_kw": round(share.baseline_kw + share.amounts[step] + beside_kw, 6)}


def _doubted(frame: Frame, sign: float, now: float) -> Doubt | None:
    """A DER whose range is narrowed that way, though its frame names nothing that would do so."""
    power, storage, point = frame.active_power, frame.energy_storage, frame.connection_point
    if not (power and is_divisible(frame)) or power.reserves_kw:
        return None
    if (point.export_kw if sign > 0 else point.import_kw) is not None:
        return None
    if storage and not storage.min_soc_pct + 5 < (storage.soc_pct or 0) < storage.max_soc_pct - 5:
        return None
    free_kw, rated_kw, told_kw = (
        (power.free_max_kw, power.max_kw, power.max_discharge_kw)
        if sign > 0
        else (-power.free_min_kw, -power.min_kw, power.max_charge_kw)
    )
    rated_kw, base_kw = min(rated_kw, math.inf if told_kw is None else told_kw), power.baseline_kw
    if free_kw >= rated_kw - 1e-3:
        return None
    return Doubt(max(0.0, free_kw - sign * base_kw), sign * rated_kw - base_kw, now + DOUBT_S)
