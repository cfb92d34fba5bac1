"""What is stored of an order's dispatch. A restart has nothing else to go by."""

import uuid
from bisect import bisect_right
from typing import Any, Literal

from pydantic import BaseModel, Field

from aggregator.fleet import Key
from gateway.flexframe.frame import Frame

SLACK_S = 1e-3


class Share(BaseModel):
    """A DER's part of an order, or for a reserve a site's, from one time until another."""

    site: str
    der: str | None = None
    start_s: float
    end_s: float
    baseline_kw: float = 0.0
    amounts: list[float] = Field(default_factory=list, description="kW or kvar for each step.")
    origin_s: float = Field(default=0.0, description="When the first of those steps begins.")
    step_s: float = 0.0
    parts: dict[str, list[float]] = Field(
        default_factory=dict, description="For a reserve, the amounts by DER, as they were planned."
    )
    beside: list[tuple[float, float]] = Field(
        default_factory=list, description="From each time on, the kW that other orders add to it."
    )
    commands: list[str] = Field(default_factory=list)
    told_until_s: float | None = Field(
        default=None, description="Until when the site may act on its commands."
    )
    confirmed_until_s: float | None = Field(
        default=None, description="Until when the commands that the site has accepted last."
    )
    bid: dict[str, Any] | None = None

    @property
    def key(self) -> Key:
        return self.site, self.der or ""

    @property
    def last_s(self) -> float:
        """A share that was ended goes on at a site that has not heard of that."""
        return max(self.end_s, self.told_until_s or 0.0)

    def forget(self, command: str, now: float) -> None:
        """Its site no longer has that command."""
        self.commands = [each for each in self.commands if each != command]
        if not self.commands:
            self.told_until_s = min(self.told_until_s or now, max(now, self.end_s))

    def step_at(self, at_s: float) -> int:
        step = int((at_s + SLACK_S - self.origin_s) // self.step_s) if self.step_s else 0
        return min(max(step, 0), len(self.amounts) - 1)

    def kw_at(self, at_s: float) -> float:
        is_on = self.amounts and self.start_s <= at_s < self.end_s
        return self.amounts[self.step_at(at_s)] if is_on else 0.0

    def beside_kw(self, at_s: float) -> float:
        place = bisect_right(self.beside, at_s, key=lambda each: each[0])
        return self.beside[place - 1][1] if place else 0.0

    def edges_s(self, from_s: float, until_s: float) -> list[float]:
        """The moments between those two at which it begins, steps or ends."""
        steps = range(self.step_at(from_s) + 1, self.step_at(until_s) + 1)
        inner = (self.origin_s + step * self.step_s for step in steps)
        edges = self.start_s, *(at for at in inner if self.start_s < at < self.end_s), self.end_s
        return [at_s for at_s in edges if from_s < at_s < until_s]


class Command(BaseModel):
    """One that a site has yet to answer."""

    id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    site: str
    kind: str
    fields: dict[str, Any]
    rank: int = 0
    """The lowest is sent first. Only a cancel that withdraws a share has another than 0."""


class Terms(BaseModel):
    """What was ordered, from a time on."""

    from_s: float
    steps_kw: list[float]
    period_s: float


class Dispatch(BaseModel):
    """How far an order is met, and which DERs deliver it."""

    state: Literal["waiting", "met", "short", "done", "cancelled", "failed"] = "waiting"
    basis: Literal["planned", "measured", "assumed"] = Field(
        default="planned",
        description="What `met` or `short` rests on. It is `planned` until the DERs have had their "
        "time to respond, and `assumed` while a site has sent no live sample for 3 s.",
    )
    is_over: bool = False
    short_kw: float = Field(default=0.0, description="The shortfall; in kvar for a power factor.")
    planned_short_kw: float | None = Field(
        default=None, description="The part of it that the shares do not cover."
    )
    short_reason: str | None = None
    cost: float | None = None
    gap: float | None = None
    price_per_kwh: float | None = None
    power_factor: float | None = None
    note: str | None = None
    terms: list[Terms] = Field(default_factory=list, description="The order, and each change.")
    shares: list[Share] = Field(default_factory=list)
    refusals: dict[str, str] = Field(default_factory=dict)
    settlement: dict[str, float] | None = None
    frames: dict[str, Frame] = Field(default_factory=dict, description="As before the order.")
    outbox: list[Command] = Field(default_factory=list)

    def anchor(self, start_s: float, step_s: float) -> None:
        """A share that names no steps of its own has the order's."""
        for share in self.shares:
            if not share.step_s:
                share.origin_s, share.step_s = start_s, step_s
