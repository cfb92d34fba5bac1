"""What every way of dispatching has: its record, its commands, and who has a share when.

A job only decides. Its commands wait in its outbox until the dispatcher has saved its record.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from aggregator.fleet import Fleet, Key
from aggregator.jobs.caps import Caps
from aggregator.jobs.outbox import Outbox
from aggregator.jobs.record import Command, Dispatch, Share, Terms
from aggregator.jobs.timeline import Timeline
from aggregator.methods.room import Room
from aggregator.model import Market, Order
from gateway.flexframe.commands import Ack
from gateway.flexframe.frame import Frame

SHUN_S = 60.0
"""A site that has refused is asked again after this, if it is needed."""
RETRY_S, BOOKED_RETRY_S = 5.0, 30.0
UNDER_WAY_S = 0.5
"""A command that ends sooner could be over when it arrives, and its site would refuse it."""


@dataclass(slots=True)
class Means:
    fleet: Fleet
    lease_s: float
    measured_kwh: Callable[[Share], float]
    timeline: Timeline = field(default_factory=Timeline)
    caps: Caps = field(default_factory=Caps)


class Job:
    holds_ders = True
    """Whether it moves its DERs' baselines."""
    shares_ders = False
    """Whether other orders may use what it leaves of a DER."""
    books_ahead = False
    """Whether it is planned as soon as it is accepted, and not only at its notice."""
    cancel_rank = 1
    """Cancels follow the commands that take over, so that a DER never falls back in between."""

    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        self.order, self.market, self.record, self.means = order, market, record, means
        self.outbox = Outbox(record)
        self.reachable: frozenset[str] = frozenset()
        """The sites that are online, and answer."""
        self._renewals: dict[Key, tuple[Share, set[str], set[str]]] = {}
        self._shunned: dict[str, float] = {}
        self._lost_at: dict[str, float] = {}
        self._planned_at = -math.inf
        self._is_outdated = False
        record.anchor(order.start_s, order.step_s)

    def current(self, now: float) -> list[Share]:
        return [share for share in self.record.shares if share.end_s > now]

    def follow(self, order: Order, now: float) -> None:
        """Takes the order as it now stands."""
        self.order, terms = order, self.record.terms
        if terms and (terms[-1].steps_kw, terms[-1].period_s) == (order.steps_kw, order.period_s):
            return
        if terms:
            self._is_outdated = True
            self.move_end(now, order.start_s + terms[-1].period_s)
        from_s = now if terms else min(now, order.start_s)
        terms.append(Terms(from_s=from_s, steps_kw=order.steps_kw, period_s=order.period_s))

    def move_end(self, now: float, before_s: float) -> None:
        """By default the shares end, and the next plan makes new ones."""
        if before_s != self.order.end_s:
            for share in self.current(now):
                share.end_s = now

    def tick(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        """`frames` are those of the DERs that this order may use now."""
        self._take_answers(now, online)
        usable = {
            key: frame
            for key, frame in frames.items()
            if key[0] in self.reachable and self._shunned.get(key[0], 0) <= now
        }
        if now >= self.order.end_s:
            self.wind_up(now, online)
        elif self.books_ahead or self.is_near(now):
            self.steer(now, usable)
            self.record.anchor(self.order.start_s, self.order.step_s)
            if self.is_near(now):
                self.command(now, usable, online)
            else:
                self.withdraw_ended(now, online)

    @property
    def notice_s(self) -> float:
        """How long before its start the sites are commanded."""
        return self.means.lease_s

    def is_near(self, now: float) -> bool:
        return now >= self.order.start_s - self.notice_s

    def steer(self, now: float, frames: Mapping[Key, Frame]) -> None:
        """Plans where that is called for, and says how far the order is met."""
        is_open = self.record.state in ("waiting", "short")
        if self.needs_plan(now, frames) or (is_open and self.may_retry(now)):
            self.note_plan(now, frames)
            self.plan(now, frames)
            self.record.state = "short" if self.record.short_kw > 1e-3 else "met"

    def needs_plan(self, now: float, frames: Mapping[Key, Frame]) -> bool:
        present = {*frames, *((site, "") for site, _ in frames)}
        is_broken = any(
            share.key not in present and not self.is_assumed(share, now)
            for share in self.current(now)
        )
        return self._is_outdated or is_broken or bool(self.over_cap(now))

    def over_cap(self, now: float) -> set[str]:
        """The sites at which it must give way to a grid cap."""
        at_s = max(now + UNDER_WAY_S, self.order.start_s)
        return self.means.caps.exceeded(self.order.ref, self.reachable, at_s, now)

    def rooms(self, now: float, edges_s: Sequence[float]) -> list[Room]:
        """What the grid caps leave for the shares that it can move."""
        ref, caps = self.order.ref, self.means.caps
        return caps.rooms(ref, self.reachable, edges_s, now, is_first=bool(self.over_cap(now)))

    def is_assumed(self, share: Share, now: float) -> bool:
        """Whether its site is out of reach, and counts as delivering it all the same."""
        if share.site in self.reachable or self.market.cover_unreachable:
            return False
        until_s = share.confirmed_until_s or 0.0
        if frame := self.means.fleet.frame(share.key):
            lost_at = self._lost_at.get(share.site, now)
            stop_s = frame.active_power and frame.active_power.stop_on_lost_link_s
            until_s = min(until_s, lost_at + (stop_s or math.inf))
        is_running = not self.means.fleet.has_stopped(share.site)
        return is_running and (until_s >= share.end_s or until_s > now + UNDER_WAY_S)

    def may_retry(self, now: float) -> bool:
        is_soon = now >= self.order.start_s - self.means.lease_s
        return now - self._planned_at >= (RETRY_S if is_soon else BOOKED_RETRY_S)

    def note_plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        self._planned_at, self._is_outdated = now if frames else -math.inf, False

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        raise NotImplementedError

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        self.withdraw_ended(now, online)

    def align(self, now: float) -> None:
        """Called once every order has had its turn, since they may share DERs."""

    def wind_up(self, now: float, online: frozenset[str]) -> None:
        for share in self.current(now):  # Of an order that was shortened.
            share.end_s = self.order.end_s
        self.withdraw_ended(now, online)
        self.record.state, self.record.is_over = "done", self._is_withdrawn(now)
        self.record.frames = {}

    def cancel(self, now: float, online: frozenset[str]) -> None:
        self._take_answers(now, online)
        for share in self.current(now):
            share.end_s = now
        self.withdraw_ended(now, online)
        self.record.state, self.record.is_over = "cancelled", self._is_withdrawn(now)

    def _is_withdrawn(self, now: float) -> bool:
        """Every site has been told, or its commands have run out."""
        return not any(
            share.commands and now < (share.told_until_s or self.order.end_s)
            for share in self.record.shares
        )

    def send(self, share: Share, kind: str, **fields: Any) -> str:
        """Returns the command's id. The share keeps it, to cancel it by."""
        self.outbox.add(command := Command(site=share.site, kind=kind, fields=fields))
        if kind != "cancel":
            share.commands.append(command.id)
        if "end" in fields:
            share.told_until_s = max(share.told_until_s or 0.0, fields["end"])
        return command.id

    def renew(self, share: Share, kind: str, commands: Iterable[dict[str, Any]]) -> None:
        """The old lease may have to be cancelled until the site has accepted the new."""
        old = set(share.commands)
        if new := {self.send(share, kind, der=share.der, **fields) for fields in commands}:
            self.outbox.drop(old)
            self._renewals[share.key] = share, old, new

    def withdraw_ended(self, now: float, online: frozenset[str], within_s: float = 0.0) -> None:
        """A site keeps its orders, so it is told until it has answered, also after it was away."""
        cancels = {each.fields["order"]: each.id for each in self.record.outbox if each.rank}
        for share in self.record.shares:
            if not share.commands or share.end_s > now + within_s:
                continue
            self.outbox.drop(share.commands)
            if share.told_until_s and share.told_until_s <= now:
                self.outbox.drop([cancels[each] for each in share.commands if each in cancels])
                share.commands = []
            for each in share.commands:
                if each not in cancels:
                    fields = {"order": each} | ({"start": share.end_s} if share.end_s > now else {})
                    self.outbox.add(
                        Command(
                            site=share.site, kind="cancel", fields=fields, rank=self.cancel_rank
                        )
                    )

    def _take_answers(self, now: float, online: frozenset[str]) -> None:
        owners = {each: share for share in self.record.shares for each in share.commands}
        for command, ack in self.outbox.answers():
            if command.rank:
                self._take_cancelled(owners.get(command.fields["order"]), command, ack, now)
            elif ack.status == "rejected" and (share := owners.get(command.id)):
                self._take_refusal(share, command, ack.reason or "rejected", now)
        # A gateway would refuse one whose time has passed, and be shunned for that.
        self.outbox.drop(
            [each.id for each in self.record.outbox if each.fields.get("end", math.inf) <= now]
        )
        silent, waiting = self.outbox.silent(now), {each.id for each in self.record.outbox}
        self.record.refusals |= silent
        self.reachable = online.difference(silent)
        away = {share.site for share in self.current(now)} - self.reachable
        self._lost_at = {site: self._lost_at.get(site, now) for site in away}
        for share, old, new in self._renewals.values():
            if share.end_s > now and not new & waiting:
                share.commands = [each for each in share.commands if each not in old]
        self._renewals = {key: each for key, each in self._renewals.items() if each[2] & waiting}
        for share in self.current(now):
            if share.commands and waiting.isdisjoint(share.commands):
                share.confirmed_until_s = min(share.told_until_s or math.inf, share.end_s)

    def _take_cancelled(self, share: Share | None, cancel: Command, ack: Ack, now: float) -> None:
        """One that came too late did nothing, and its id is spent, so another is made."""
        if not share or (ack.reason or "").startswith("expired"):
            return
        share.forget(cancel.fields["order"], now)

    def _take_refusal(self, share: Share, command: Command, reason: str, now: float) -> None:
        """A command that was held up on its way is not the site's fault, unless that recurs."""
        is_again = share.end_s > now and self.record.refusals.get(share.site, "")[:7] == "expired"
        if is_again or not reason.startswith("expired"):
            self._shunned[share.site] = now + SHUN_S
        self.record.refusals[share.site], self._is_outdated = reason, True
        share.end_s = min(share.end_s, now)
        share.forget(command.id, now)

    def step_at(self, now: float) -> int:
        order = self.order
        return min(max(0, int((now - order.start_s) // order.step_s)), len(order.steps_kw) - 1)
