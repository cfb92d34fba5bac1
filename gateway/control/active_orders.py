"""What the site is to do at this moment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.frequency.injected import MeterPath


@dataclass(frozen=True, slots=True)
class Test:
    """Control follows this frequency in place of the grid's. A new name starts afresh."""

    __test__ = False

    name: str
    frequency_hz: float = field(compare=False)
    meter: MeterPath = field(default=MeterPath(), compare=False)
    """What the signal passes through. It counts as it is when the test starts."""
    fed: tuple[str, ...] = ()
    """The sources that a signal generator feeds. The first one's reading is then the signal."""
    ends_at: float = field(default=math.inf, compare=False)


class Reactive(NamedTuple):
    """One of the two. Positive injects reactive power."""

    kvar: float | None
    power_factor: float | None


class Limit(NamedTuple):
    """At the grid connection. Both are without a sign, and infinite where it sets none."""

    import_kw: float
    export_kw: float
    by: str


@dataclass(frozen=True, slots=True)
class Orders:
    """In a mapping by DER, the key None stands for the whole site."""

    sold_kw: Mapping[str, float] = field(default_factory=dict)
    """Capacity by product name."""
    activation_kw: Mapping[str, float] = field(default_factory=dict)
    """The change from the baseline that is asked of `afrr` and of `mfrr`."""
    test: Test | None = None
    baselines_kw: Mapping[str | None, float] = field(default_factory=dict)
    reactive: Mapping[str | None, Reactive] = field(default_factory=dict)
    fixed_kw: Mapping[str, float] = field(default_factory=dict)
    """DERs that run at just this power, and take no part in anything else."""
    locked: frozenset[str] = frozenset()
    """DERs that get no setpoint at all."""
    unproved: frozenset[str] = frozenset()
    """DERs that only a step test may move. Outside one, they are among the `locked`."""
    due_at: Mapping[str, float] = field(default_factory=dict)
    """When each DER's energy level is next due, on the controller's clock."""
    limits: tuple[Limit, ...] = ()
