"""What a coalition is asked for, who may join it, and what comes back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from aggregator.methods.room import Room
from gateway.control.products import PRODUCTS
from gateway.flexframe.frame import Frame

Key = tuple[str, str]
"""A site's id, and a DER's name."""

MAX_STEPS = 288
MAX_KW = 1e9


@dataclass(frozen=True, slots=True)
class Booked:
    """What a DER has sold to others, beyond what its frame shows."""

    steps_kw: Sequence[Mapping[str, float]]
    """For each step, the largest capacity of each product, and of power `up` and `down`."""
    before_kwh: float = 0.0
    """What it will have injected by the request's start."""
    up_kwh: float = 0.0
    down_kwh: float = 0.0
    """What it must then keep to inject, and the room that it must keep to draw."""


@dataclass(frozen=True, slots=True)
class Candidate:
    frame: Frame
    firm_kw: Sequence[float] | None = None
    """The available power that PV or wind is all but sure to have, for each step."""
    booked: Booked | None = None
    max_kw: float = math.inf
    """The largest share that it may get."""
    is_running: bool = False
    """It is delivering the like already, so it wins a tie, and no power changes hands."""

    @property
    def key(self) -> Key:
        return self.frame.type.site, self.frame.type.name


@dataclass(frozen=True, slots=True)
class Request:
    product: str | None
    """None asks for power."""
    kw: Sequence[float]
    """For each step: the signed change from the present baselines, or a reserve's capacity."""
    step_s: float
    cover_largest: bool = False
    least_bid_kw: float = 0.0
    start_s: float | None = None
    """Unix time. By default each frame's own."""
    ramp_s: float | None = None
    """The time in which each change of power must be complete. By default a step."""
    kind_share: float = 0.7
    mix_cost_per_kwh: float = 0.02
    """The penalty on what one kind gives beyond `kind_share` of the request."""
    risk_cost_per_kwh: float = 0.2
    """The penalty on PV and wind, times the share of their power that is not firm."""
    rooms: Sequence[Room] = ()

    def __post_init__(self) -> None:
        if self.product is not None and self.product not in PRODUCTS:
            raise ValueError(f"unknown product {self.product!r}; use one of {', '.join(PRODUCTS)}")
        if not 1 <= len(self.kw) <= MAX_STEPS:
            raise ValueError(f"a request has 1 to {MAX_STEPS} steps, not {len(self.kw)}")
        min_kw = -MAX_KW if self.product is None else 0.0
        if not all(min_kw <= kw <= MAX_KW for kw in self.kw):
            raise ValueError(f"each kw must be a number from {min_kw:g} to {MAX_KW:g}")
        if not 0.1 <= self.step_s <= 86400:
            raise ValueError("step_s must be from 0.1 to 86400")
        names = "least_bid_kw", "start_s", "ramp_s", "kind_share"
        for name in (*names, "mix_cost_per_kwh", "risk_cost_per_kwh"):
            if not 0 <= (getattr(self, name) or 0.0) < math.inf:
                raise ValueError(f"{name} must be a finite number, and not negative")

    @property
    def step_h(self) -> float:
        return self.step_s / 3600


@dataclass(frozen=True, slots=True)
class Coalition:
    shares_kw: dict[Key, list[float]] = field(default_factory=dict)
    """For each step, the change from the baseline or the capacity. Only of the chosen."""
    cost: float = 0.0
    gap: float = 0.0
    """The maximum share of `cost` and `penalty` together by which another could be cheaper."""
    short_kw: float = 0.0
    """At the worst step; with `cover_largest`, after that loss."""
    reason: str | None = None
    """Why it is short."""
    penalty: float = 0.0
    """For risk, mix and standby: it guides the choice, and nobody is paid it."""
    schedules_kw: dict[Key, list[float]] = field(default_factory=dict)
    """For a power request, the `power_kw` of each chosen DER's `schedule`."""
    standby_kw: dict[Key, list[float]] = field(default_factory=dict)
    """For a covered power request, the further change that a DER could make if a site is lost."""

    def site_kw(self) -> dict[str, list[float]]:
        """The shares summed by site, as a `reserve` takes them."""
        found: dict[str, list[float]] = {}
        for (site, _), shares in self.shares_kw.items():
            before = found.get(site, [0.0] * len(shares))
            found[site] = [round(a + b, 6) for a, b in zip(before, shares, strict=True)]
        return found
