"""What a DER can do at this moment, as ranges of power.

- `reported`: its rating, as far as the device itself says that it is there.
- `device`: `reported`, `ceiling_kw`, its charge, its run and stop times. No setpoint leaves this.
- `rated`: `reported`, `ceiling_kw`, its charge, the weather and `floor_kw`; one power, if pinned.
- `available`: `rated`, as far as its run and stop times allow.
- `lasting`, `usable`: those two, less what it has failed to deliver.
- `confirmed`: `usable`, but for a run or stop time that is about to end. Capacity rests on this.
"""

import math

from gateway.control.active_orders import Orders
from gateway.control.ders.constraints import ProcessConstraints
from gateway.control.ders.expectation import Expectation
from gateway.control.ders.runtime import RunTimer
from gateway.control.ders.storage import ChargeLimits
from gateway.control.products.product import clamp
from gateway.control.spec import CONSUMER_KINDS, DerSpec

Range = tuple[float, float]

BRIEF_S = 2.0
"""A run or stop time that ends this soon takes no capacity away."""


class Limits:
    def __init__(self, spec: DerSpec) -> None:
        self.reported: Range = spec.range_kw
        self.device = self.reported
        self.rated: Range = (0.0, 0.0)
        self.available = self.lasting = self.usable = self.confirmed = self.rated
        self.ordered_kw = spec.baseline_kw
        """What its orders or its own process ask of it."""
        self.requested_kw = 0.0
        """Its baseline, before reserves and the grid limit have had their say."""
        self.floor_kw = -math.inf
        """Only its own order takes it lower, since that would not show at its hybrid's output."""
        self.ceiling_kw = math.inf
        """What the other DER of its hybrid leaves of their output."""
        self.is_fixed = self.is_pinned = False
        """An order fixes its power; that, or its own process, pins it."""
        self.timer = RunTimer(spec, spec.runtime) if spec.runtime else None
        self.process = ProcessConstraints(spec) if spec.buffer or spec.due else None
        self.charge = ChargeLimits(spec, spec.storage) if spec.storage else None
        self._spec, self._order_kw = spec, spec.baseline_kw
        self._accepted: Range = (-math.inf, math.inf)
        self._shed_kw: float | None = None

    def order(self, orders: Orders) -> None:
        spec = self._spec
        self.is_fixed = spec.name in orders.fixed_kw
        kw = orders.fixed_kw.get(spec.name, orders.baselines_kw.get(spec.name, spec.baseline_kw))
        for below_kw, above_kw in () if spec.startup else spec.gaps_kw:
            if below_kw < kw < above_kw:
                kw = below_kw if kw - below_kw <= above_kw - kw else above_kw
        self._order_kw = kw
        if self.process:
            self.process.due_at = orders.due_at.get(spec.name, math.inf)

    def report(self, charge_kw: float, discharge_kw: float) -> None:
        self.reported = self._spec.range_within(charge_kw, discharge_kw)

    def pin(self, power_kw: float) -> None:
        self.rated = self.available = self.lasting = power_kw, power_kw
        self.usable = self.confirmed = self.rated

    def shed_to(self, power_kw: float | None) -> None:
        """The grid limit holds a pinned DER there, until that is taken back with None."""
        self._shed_kw = None if power_kw == self.requested_kw else power_kw
        self.pin(self.requested_kw if power_kw is None else power_kw)

    def accept(self, expected: Expectation, low: bool, high: bool) -> None:
        """Less demand or less sun than was thought is a fact, and moves its baseline."""
        caps = expected.caps
        self._accepted = (
            -caps.low.level if low else self._accepted[0],
            caps.high.level if high else self._accepted[1],
        )

    def narrow(
        self, now: float, soc_pct: float | None, available_kw: float | None, expected: Expectation
    ) -> None:
        low_kw, high_kw = self.reported
        high_kw = self.ceiling_kw if self.ceiling_kw < high_kw else high_kw
        if self.charge and soc_pct is not None:
            charge_kw, discharge_kw = self.charge.range_kw(now, soc_pct)
            low_kw = charge_kw if charge_kw > low_kw else low_kw
            high_kw = discharge_kw if discharge_kw < high_kw else high_kw
        self.device = low_kw, high_kw
        if available_kw is not None and available_kw < high_kw:
            high_kw = available_kw
        self.rated = self.available = low_kw, high_kw
        is_brief = False
        if self.timer and not self._spec.startup:
            min_kw, max_kw = self.timer.range_kw(now)
            self.device = clamp(min_kw, low_kw, high_kw), clamp(max_kw, low_kw, high_kw)
            self.available, is_brief = self.device, 0 < self.timer.free_at - now <= BRIEF_S
        self.ordered_kw, self.is_pinned = self._order_kw, self.is_fixed
        if self.process and soc_pct is not None:
            forced_kw = self.process.forced_kw(now, soc_pct)
            if forced_kw is not None:
                self.ordered_kw, self.is_pinned = forced_kw, True
        self.requested_kw = clamp(
            self.ordered_kw, *(self.available if self.is_pinned else self.rated)
        )
        self._confirm(expected, available_kw is not None, is_brief)
        if (floor_kw := min(self.floor_kw, self.requested_kw)) > low_kw:
            ranges = self.rated, self.available, self.lasting, self.usable, self.confirmed
            raised = [(clamp(floor_kw, *each), each[1]) for each in ranges]
            self.rated, self.available, self.lasting, self.usable, self.confirmed = raised
        if self.is_pinned:
            self.pin(self.requested_kw if self._shed_kw is None else self._shed_kw)
        else:
            self._shed_kw = None

    def _confirm(self, expected: Expectation, is_weather_driven: bool, is_brief: bool) -> None:
        caps, lasting = expected.caps, self.rated
        if not is_weather_driven:
            lasting = expected.trim.range_kw(*lasting)
            if self._spec.kind in CONSUMER_KINDS and self.requested_kw < lasting[0]:
                self.requested_kw = lasting[0]
        if caps.is_capped:
            lasting = caps.within(*lasting)
            floor_kw = min(self._accepted[0], -caps.low.level)
            ceiling_kw = max(self._accepted[1], caps.high.level) * caps.scale_kw
            self.requested_kw = clamp(clamp(self.requested_kw, floor_kw, ceiling_kw), *self.rated)
        else:
            self._accepted = -math.inf, math.inf
        self.lasting = self.usable = lasting
        if self.available is not self.rated:
            self.usable = clamp(self.available[0], *lasting), clamp(self.available[1], *lasting)
        self.confirmed = lasting if is_brief else self.usable
