"""What the follower is given, and what it gives back. Times are seconds on one monotonic clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

Product = Literal["afrr", "mfrr"]
PRODUCTS: tuple[Product, ...] = ("afrr", "mfrr")
SIDES = {1: "up", -1: "down"}
Area = str | None
"""A control area, or None for the whole pool."""

LEASE_S = 10.0
"""No site is told to give power further ahead than this."""
RENEW_S = 4.0


class Signal(NamedTuple):
    power_kw: float
    lapses_at: float


class Report(NamedTuple):
    """From a site's newest live sample."""

    at: float
    activation_kw: float
    """What the gateway is trying to give."""
    measured_kw: float | None
    """Its change from the baseline for this product. None while one of its DERs is silent."""
    power_kw: float | None
    baseline_kw: float | None


@dataclass(frozen=True, slots=True)
class Side:
    """A site's capacity in one direction, without a sign."""

    held_kw: float = 0.0
    """Its part of what the orders have sold."""
    share_kw: float = 0.0
    """Its shares, or those that have just ended. An order may have more than it has sold."""
    maintained_kw: float = 0.0
    """Its present shares, as far as it says that it maintains them."""
    until: float = math.inf
    cost_per_kwh: float = 0.0
    lasting_kw: float = math.inf
    """What its charge could keep up for a quarter of an hour."""
    fill: float = 0.5
    """The share of its storage that is left in this direction."""
    ramp_s: float = 0.0
    """What its gateway takes over each change of mFRR."""


@dataclass(frozen=True, slots=True)
class Holding:
    """A site, as one product's follower sees it."""

    sides: Mapping[int, Side]
    report: Report | None
    is_online: bool = True
    delay_s: float = 0.0
    ramp_kw_per_s: float = math.inf
    is_stepped: bool = False
    areas: frozenset[str] = frozenset()


@dataclass(slots=True, eq=False)
class Activation:
    """A command to a site. It replaces the one before, and ends by itself."""

    site: str
    power_kw: float
    sent_at: float
    ends_at: float
    is_accepted: bool = False

    @property
    def is_inherited(self) -> bool:
        """An earlier run of the pool sent it, so it may end at any time before `ends_at`."""
        return self.sent_at == -math.inf


class Part(NamedTuple):
    """What a site does for a product, as far as the pool knows."""

    holding: Holding
    is_in_reach: bool
    available_kw: Mapping[int, float]
    told_kw: float
    measured_kw: float | None
    assumed_kw: float | None
    """What it counts as giving while it is not measured. None until it is heard after a start."""


def sign_of(power_kw: float) -> int:
    return -1 if power_kw < 0 else 1


def area_of(holding: Holding, signals: Mapping[Area, Signal]) -> Area:
    """A site follows one signal: that of its own area if there is one, and else the pool's."""
    return min((area for area in holding.areas if area in signals), default=None)
