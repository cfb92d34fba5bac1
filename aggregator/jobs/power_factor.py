"""An order for a power factor: from the figures that it gives, or from a site's meter."""

import contextlib
import math
import time
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from aggregator.fleet import LIVE_S, Key
from aggregator.jobs.coalition import Plan
from aggregator.jobs.job import UNDER_WAY_S, Job, Means
from aggregator.jobs.power import BEHIND_S, PowerJob
from aggregator.jobs.record import Dispatch, Share
from aggregator.methods import reactive
from aggregator.model import Market, Order
from gateway.flexframe.frame import Frame

TRAVEL_S = 1.0
"""For a command's way to the device."""


def _unshared(job: Job, frames: Mapping[Key, Frame], now: float) -> dict[Key, Frame]:
    """A DER has one reactive setpoint, so it serves one such order at a time."""
    order = job.order
    return {
        key: frame
        for key, frame in frames.items()
        if not any(
            each.product == "power_factor"
            and each.order != order.ref
            and each.overlaps(max(now, order.start_s), order.end_s)
            for each in job.means.timeline.of(key)
        )
    }


class PowerFactorJob(PowerJob):
    holds_ders = books_ahead = False

    def improve(self, now: float, frames: Mapping[Key, Frame]) -> None:
        self.plan(now, frames)

    def _choose(self, now: float, frames: Mapping[Key, Frame]) -> Plan:
        at, power_kw = self.order.imbalance, self.order.steps_kw[0]
        assert at
        assert at.reactive_kvar is not None
        held_kvar = sum(s.amounts[0] for s in self.current(now) if self.is_assumed(s, now))
        found = reactive.correct(
            _unshared(self, frames, now).values(),
            at.grid_location or "",
            power_kw,
            at.reactive_kvar + held_kvar,
            at.power_factor,
        )
        self.record.short_kw, self.record.power_factor = found.short_kvar, found.power_factor
        return {key: [round(kvar, 6)] for key, kvar in found.kvar.items()}

    def _asked(self, share: Share, step: int, beside_kw: float) -> dict[str, float]:
        return {"reactive_kvar": share.amounts[step]}


class _Reading(NamedTuple):
    at_s: float
    powers: tuple[float, float]
    """In kW and kvar."""


class MeteredPowerFactorJob(Job):
    """It corrects once, and then waits for a reading that can show the result.

    A share's amount is its DER's setpoint. Those are all that the loop remembers, so it cannot
    wind up, and a restart goes on from where it was.
    """

    holds_ders = False

    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        super().__init__(order, market, record, means)
        assert order.imbalance
        assert order.imbalance.meter
        self._at, self._meter = order.imbalance, order.imbalance.meter
        self._reading: _Reading | None = None
        self._heard: object = None
        self._heard_at = self._shown_at = math.nan
        self._acted_on: tuple[float, float] | None = None
        self._renewed_at = -math.inf

    @property
    def notice_s(self) -> float:
        return 0.0

    def steer(self, now: float, frames: Mapping[Key, Frame]) -> None:
        if math.isnan(self._heard_at):
            self._heard_at, self._shown_at = (
                now,
                now + self._wait_s(frames) * bool(self.current(now)),
            )
        behind = {
            key: frame
            for key, frame in _unshared(self, frames, now).items()
            if frame.reactive_power and self._is_behind_meter(frame)
        }
        reading = self._read(now)
        is_blind = now - self._heard_at > LIVE_S
        for share in self.current(now):
            if is_blind or not (share.key in behind or self.is_assumed(share, now)):
                share.end_s, self._shown_at = now, now + self._wait_s(behind)
        if reading and not is_blind and reading.at_s >= self._shown_at:
            self._correct(now, reading, behind)
        self._judge(None if is_blind else reading)

    def _is_behind_meter(self, frame: Frame) -> bool:
        below, own = self._at.grid_location, frame.connection_point.grid_location
        return frame.type.site == self._meter or bool(below and reactive.is_within(own, below))

    def _wait_s(self, frames: Mapping[Key, Frame]) -> float:
        powers = filter(None, (each.active_power for each in frames.values()))
        slowest_s = max((each.delay_s + each.write_interval_s for each in powers), default=0.0)
        return TRAVEL_S + slowest_s + self._at.meter_delay_s

    def _read(self, now: float) -> _Reading | None:
        """One that has not changed at all since a correction is late, or frozen."""
        site = self.means.fleet.site(self._meter)
        if not (site.online and site.live and time.monotonic() - site.live.at < LIVE_S):
            return None
        if site.live is not self._heard:
            self._heard, self._reading = site.live, None
            kw, kvar = site.live.number("connection_kw"), site.live.number("connection_kvar")
            with contextlib.suppress(ValueError, TypeError):
                at_s = datetime.fromisoformat(site.live.fields.get("time", "")).timestamp()
                if kw is not None and kvar is not None:
                    self._reading = _Reading(min(at_s, now), (kw, kvar))
            if self._reading and self._reading.powers != self._acted_on:
                self._heard_at, self._acted_on = now, None
        return self._reading

    def _correct(self, now: float, reading: _Reading, frames: Mapping[Key, Frame]) -> None:
        held = {share.key: share for share in self.current(now) if share.key in frames}
        target = self._at.power_factor
        if self._acted_on or not (held or reactive.excess_kvar(*reading.powers, target)):
            return
        before = {
            key: held[key].amounts[0] if key in held else block.reactive_kvar or 0.0
            for key, frame in frames.items()
            if (block := frame.reactive_power)
        }
        total_kvar = reactive.next_kvar(*reading.powers, sum(before.values()), target)
        if total_kvar is None:
            return
        site = [each for key, each in frames.items() if key[0] == self._meter]
        place = self._at.grid_location or (site and site[0].connection_point.grid_location) or ""
        wanted = reactive.setpoints(frames.values(), place, total_kvar)
        for key, kvar in before.items():
            if abs((amount := round(wanted.get(key, 0.0), 3)) - kvar) < reactive.NOTHING_KVAR / 10:
                continue
            if key not in held:
                held[key] = Share(site=key[0], der=key[1], start_s=now, end_s=self.order.end_s)
                self.record.shares.append(held[key])
            held[key].amounts, self._acted_on, self._renewed_at = (
                [amount],
                reading.powers,
                -math.inf,
            )
        self._shown_at = now + self._wait_s({key: frames[key] for key in held})

    def _judge(self, reading: _Reading | None) -> None:
        record = self.record
        if reading is None:
            record.state, record.basis, record.power_factor = "short", "assumed", None
            record.short_reason = f"{self._meter} gives no new connection_kw and connection_kvar"
            return
        record.power_factor = round(reactive.power_factor(*reading.powers), 3)
        record.short_kw = round(reactive.excess_kvar(*reading.powers, self._at.power_factor), 1)
        record.state, record.basis = "short" if record.short_kw else "met", "measured"
        record.short_reason = "the meter is off its target" if record.short_kw else None

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        self.withdraw_ended(now, online)
        end_s = min(now + self.means.lease_s, self.order.end_s)
        if now - self._renewed_at < self.means.lease_s / 3 or end_s <= now + UNDER_WAY_S:
            return
        self._renewed_at = now
        for share in self.current(now):
            if (frame := frames.get(share.key)) and (block := frame.reactive_power):
                # Active power may have narrowed its range, and its site would then refuse.
                kvar = min(max(share.amounts[0], block.free_min_kvar), block.free_max_kvar)
                share.amounts, times = [kvar], {"start": now - BEHIND_S, "end": end_s}
                self.renew(share, "setpoint", [{"reactive_kvar": kvar} | times])
