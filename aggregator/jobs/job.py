"""What every way of dispatching has: its record, its refusals, and who has a share when."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field

from aggregator.fleet import Fleet, Key
from aggregator.link.broker_link import Link, Sent
from aggregator.model import Market, Order
from gateway.flexframe.frame import Frame

SHUN_S = 60.0
"""A site that has refused is asked again after this, if it is needed."""
RETRY_S = 5.0


class Share(BaseModel):
    """A DER's part of an order, or for a reserve a site's, from one time until another."""

    site: str
    der: str | None = None
    start_s: float
    end_s: float
    baseline_kw: float = 0.0
    amounts: list[float] = Field(default_factory=list, description="kW or kvar for each step.")
    commands: list[str] = Field(default_factory=list)
    bid: dict[str, Any] | None = None

    @property
    def key(self) -> Key:
        return self.site, self.der or ""


class Dispatch(BaseModel):
    """How far an order is met, and which DERs deliver it."""

    state: Literal["waiting", "met", "short", "done", "cancelled", "failed"] = "waiting"
    is_over: bool = False
    short_kw: float = Field(default=0.0, description="The shortfall; in kvar for a power factor.")
    short_reason: str | None = None
    cost: float | None = None
    gap: float | None = None
    price_per_kwh: float | None = None
    power_factor: float | None = None
    note: str | None = None
    shares: list[Share] = Field(default_factory=list)
    refusals: dict[str, str] = Field(default_factory=dict)
    settlement: dict[str, float] | None = None
    frames: dict[str, Frame] = Field(default_factory=dict, description="As before the order.")


@dataclass(slots=True)
class Means:
    link: Link
    fleet: Fleet
    lease_s: float
    measured_kwh: Callable[[Share], float]


class Job:
    holds_ders = True
    """Whether its DERs are kept from other orders of the same time."""

    def __init__(self, order: Order, market: Market, record: Dispatch, means: Means) -> None:
        self.order, self.market, self.record, self.means = order, market, record, means
        self._unanswered: list[Sent] = []
        self._renewals: list[tuple[Share, list[str], list[Sent]]] = []
        self._cancels: dict[str, Sent] = {}
        self.next_starts_s: Mapping[Key, float] = {}
        """When a later order takes over each DER."""
        self._shunned: dict[str, float] = {}
        self._planned_at = -math.inf

    def current(self, now: float) -> list[Share]:
        return [share for share in self.record.shares if share.end_s > now]

    def tick(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        """`frames` are those of the DERs that this order may use now."""
        for sent in self._unanswered:
            if sent.refusal and sent.site in online:
                self._shunned[sent.site], self.record.refusals[sent.site] = (
                    now + SHUN_S,
                    sent.refusal,
                )
        self._unanswered = [sent for sent in self._unanswered if not (sent.ack or sent.refusal)]
        self._forget_renewed()
        usable = {
            key: frame for key, frame in frames.items() if self._shunned.get(key[0], 0) <= now
        }
        if now >= self.order.end_s:
            self.wind_up(now, online)
        elif now >= self.order.start_s - self.notice_s:
            present = {*usable, *((site, "") for site, _ in usable)}
            is_broken = any(
                share.key not in present or not self.is_within_reach(share, now, usable)
                for share in self.current(now)
            )
            is_due = self.record.state in ("waiting", "short") and now - self._planned_at >= RETRY_S
            if is_broken or is_due:
                self._planned_at = now if usable else -math.inf
                self.plan(now, usable)
                self.record.state = "short" if self.record.short_kw > 1e-3 else "met"
            self.command(now, usable, online)

    @property
    def notice_s(self) -> float:
        return self.means.lease_s

    def is_within_reach(self, share: Share, now: float, frames: Mapping[Key, Frame]) -> bool:
        return True

    def plan(self, now: float, frames: Mapping[Key, Frame]) -> None:
        raise NotImplementedError

    def command(self, now: float, frames: Mapping[Key, Frame], online: frozenset[str]) -> None:
        self.withdraw_ended(now, online)

    def wind_up(self, now: float, online: frozenset[str]) -> None:
        self.record.state, self.record.is_over, self.record.frames = "done", True, {}

    def cancel(self, now: float, online: frozenset[str]) -> None:
        """It is over once every site has been told, or once its commands have run out."""
        for share in self.current(now):
            share.end_s = now
        self.withdraw_ended(now, online)
        self.record.state = "cancelled"
        self.record.is_over = now >= self.order.end_s or not any(
            s.commands for s in self.record.shares
        )

    def send(self, share: Share, kind: str, **fields: Any) -> None:
        sent = self.means.link.send(share.site, kind, **fields)
        self._unanswered.append(sent)
        share.commands.append(sent.id)

    def renew(self, share: Share, kind: str, commands: Iterable[dict[str, Any]]) -> None:
        """The old lease may have to be cancelled until the site has accepted the new."""
        old, count = list(share.commands), len(self._unanswered)
        for fields in commands:
            self.send(share, kind, der=share.der, **fields)
        if new := self._unanswered[count:]:
            self._renewals.append((share, old, new))

    def _forget_renewed(self) -> None:
        renewals, self._renewals = self._renewals, []
        for share, old, new in renewals:
            if any(sent.refusal for sent in new):
                continue
            if all(sent.ack for sent in new):
                share.commands = [each for each in share.commands if each not in old]
            else:
                self._renewals.append((share, old, new))

    def withdraw_ended(self, now: float, online: frozenset[str]) -> None:
        """A site keeps its orders, so it is told until it has answered, also after it was away."""
        for share in self.record.shares:
            if share.end_s <= now and share.site in online:
                share.commands = [c for c in share.commands if not self._cancelled(share.site, c)]

    def _cancelled(self, site: str, command: str) -> bool:
        sent = self._cancels.get(command)
        if sent is None or (not sent.was_looked_at and sent.is_given_up):
            sent = self._cancels[command] = self.means.link.send(site, "cancel", order=command)
        if sent.was_looked_at:
            del self._cancels[command]
        return sent.was_looked_at

    def step_at(self, now: float) -> int:
        order = self.order
        return min(max(0, int((now - order.start_s) // order.step_s)), len(order.steps_kw) - 1)
