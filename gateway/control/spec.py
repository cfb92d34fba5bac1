"""The site as the controller sees it: fixed facts, with no addresses or files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, time, tzinfo
from functools import cached_property
from itertools import pairwise
from typing import Literal

from gateway.control.products.product import Rules, clamp
from gateway.frequency.selector import FrequencySpec

Kind = Literal["battery", "pv", "wind", "generator", "load", "ev_charger"]
WEATHER_KINDS = ("pv", "wind")
CONSUMER_KINDS = ("load", "ev_charger")


@dataclass(frozen=True, slots=True)
class Storage:
    capacity_kwh: float
    min_soc_pct: float = 5.0
    max_soc_pct: float = 95.0

    @property
    def usable_kwh(self) -> float:
        return self.capacity_kwh * (self.max_soc_pct - self.min_soc_pct) / 100


@dataclass(frozen=True, slots=True)
class Runtime:
    min_run_s: float = 0.0
    min_stop_s: float = 0.0
    max_run_s: float = math.inf
    max_stop_s: float = math.inf


@dataclass(frozen=True, slots=True)
class Due:
    """A level that the store must have at this time of each day."""

    soc_pct: float
    at: time
    net_kw: float
    """What full power adds to the store, after every loss."""


@dataclass(frozen=True, slots=True)
class Startup:
    profile_kw: tuple[float, ...]
    step_s: float
    earliest: time
    latest: time

    @property
    def duration_s(self) -> float:
        return self.step_s * len(self.profile_kw)


@dataclass(frozen=True, slots=True)
class PriceRule:
    """A producer runs on high prices, and a consumer on low ones."""

    start_per_kwh: float
    stop_per_kwh: float
    run_kw: float

    def runs(self, price_per_kwh: float, is_running: bool) -> bool:
        limit = self.stop_per_kwh if is_running else self.start_per_kwh
        return price_per_kwh >= limit if self.run_kw > 0 else price_per_kwh <= limit


@dataclass(frozen=True, slots=True)
class ReactiveLimits:
    max_kva: float
    min_kvar: float
    max_kvar: float
    min_power_factor: float = 0.0

    @property
    def best_kw(self) -> float:
        """The active power at which the reactive range is widest."""
        return self.max_kva * self.min_power_factor

    def range_kvar(self, power_kw: float) -> tuple[float, float]:
        most_kvar = math.sqrt(max(0.0, self.max_kva**2 - power_kw**2))
        if self.min_power_factor:
            most_kvar = min(most_kvar, abs(power_kw) * math.sqrt(self.min_power_factor**-2 - 1))
        return max(self.min_kvar, -most_kvar), min(self.max_kvar, most_kvar)


@dataclass(frozen=True, slots=True)
class Response:
    """How power follows a setpoint: a dead time, then a first-order lag under a ramp limit."""

    dead_time_s: float = 0.1
    lag_s: float = 0.2
    ramp_kw_per_s: float = math.inf
    source: Literal["default", "typed", "measured"] = "default"

    @property
    def delay_s(self) -> float:
        """From a small change of setpoint until the power has all but reached it."""
        return self.dead_time_s + 3 * self.lag_s

    @property
    def mean_delay_s(self) -> float:
        return self.dead_time_s + self.lag_s


@dataclass(frozen=True)
class DerSpec:
    """Where `min_kw` to `max_kw` leaves out 0, that is the range while the DER runs.

    It has no slots, so that it can keep the figures that every step asks for.
    """

    name: str
    min_kw: float
    max_kw: float
    storage: Storage | None = None
    baseline_kw: float = 0.0
    read_s: float = 0.1
    """The time between polls."""
    refresh_s: float | None = None
    """The time between new values in its registers, where its profile says."""
    resolution_kw: float = 0.0
    """The step of its power register or of its setpoint, whichever is coarser."""
    wears: bool = False
    """Its setpoint is kept in flash, so it must not be moved in many small steps."""
    response: Response = Response()
    kind: Kind = "battery"
    steps_kw: tuple[float, ...] = ()
    can_stop: bool = True
    ramp_kw_per_s: float | None = None
    write_interval_s: float = 0.0
    runtime: Runtime | None = None
    up_cost_per_kwh: float = 0.0
    down_cost_per_kwh: float = 0.0
    release_kw: float = 0.0
    reports_available: bool = False
    buffer: Storage | None = None
    """A consumer's store, such as a car or a cold room. It gives nothing back to the grid."""
    due: Due | None = None
    startup: Startup | None = None
    price: PriceRule | None = None
    reactive: ReactiveLimits | None = None
    stop_on_lost_link_s: float | None = None
    hybrid_with: str | None = None
    """For PV, the battery behind the same AC output."""
    output_kw: float = math.inf
    """The rating of that output."""

    @cached_property
    def rated_kw(self) -> float:
        return max(-self.min_kw, self.max_kw)

    @cached_property
    def range_kw(self) -> tuple[float, float]:
        if self.can_stop:
            return min(self.min_kw, 0.0), max(self.max_kw, 0.0)
        return self.min_kw, self.max_kw

    @property
    def gaps_kw(self) -> tuple[tuple[float, float], ...]:
        """The open intervals within its range at which it cannot run, in rising order."""
        low_kw, high_kw = self.range_kw
        if self.steps_kw:
            return tuple(pairwise(sorted({low_kw, *self.steps_kw, high_kw})))
        pairs = (low_kw, self.min_kw), (self.max_kw, high_kw)
        return tuple(pair for pair in pairs if pair[0] < pair[1])

    def range_within(self, charge_kw: float, discharge_kw: float) -> tuple[float, float]:
        """A limit between two powers at which it can run leaves it the smaller."""
        low_kw, high_kw = (clamp(kw, *self.range_kw) for kw in (-charge_kw, discharge_kw))
        for below_kw, above_kw in self.gaps_kw:
            low_kw = above_kw if below_kw < low_kw < above_kw else low_kw
            high_kw = below_kw if below_kw < high_kw < above_kw else high_kw
        return low_kw, high_kw

    @cached_property
    def poll_s(self) -> float:
        return max(self.read_s, self.refresh_s or 0.0)

    @property
    def delay_s(self) -> float:
        return self.response.delay_s

    @property
    def slope_kw_per_s(self) -> float:
        """The fastest that its power moves, whether the device or the gateway limits that."""
        return min(self.response.ramp_kw_per_s, self.ramp_kw_per_s or math.inf)

    @cached_property
    def response_s(self) -> float:
        """From any change of setpoint until the power has all but reached it."""
        low_kw, high_kw = self.range_kw
        return self.delay_s + self.write_interval_s + (high_kw - low_kw) / self.slope_kw_per_s

    def reach_kw(self, within_s: float) -> float:
        """The largest change that it makes in that time."""
        left_s = within_s - self.delay_s - self.write_interval_s + 1e-9
        low_kw, high_kw = self.range_kw
        return min(left_s * self.slope_kw_per_s, high_kw - low_kw) if left_s > 0 else 0.0

    @property
    def stale_after_s(self) -> float:
        return max(2.0, 3 * self.poll_s)


@dataclass(frozen=True, slots=True)
class ReceiverSpec:
    """A ripple-control receiver. `import_kw` and `export_kw` are what 100 % stands for."""

    name: str
    device: str
    import_kw: float
    export_kw: float
    steps_pct: tuple[tuple[str, float], ...]
    debounce_s: float = 1.0
    stale_after_s: float = 2.0
    fallback_pct: float | None = None
    fallback_after_s: float = 60.0


@dataclass(frozen=True, slots=True)
class ConnectionSpec:
    import_kw: float = math.inf
    export_kw: float = math.inf
    meter: str | None = None
    meter_stale_after_s: float = 2.0
    receivers: tuple[ReceiverSpec, ...] = ()
    meter_read_s: float = 0.1
    meter_refresh_s: float = 2.0
    meter_delay_s: float = 3.0
    """The longest that it may take to show what it has measured."""


@dataclass(frozen=True, slots=True)
class SiteSpec:
    frequency: FrequencySpec
    ders: Sequence[DerSpec]
    rules: Mapping[str, Rules] = field(default_factory=dict)
    """Settings by product. One that is left out has its defaults."""
    connection: ConnectionSpec = ConnectionSpec()
    zone: tzinfo = UTC
