"""The one controller, run alike by the daemon, replay and the tests: read, decide, hand back.

Invariants:
- Every DER's setpoint lies within its power range and what its state of charge allows.
- `setpoint_kw` is the baseline plus all activations, after any cut.
- With no trusted frequency, no product responds and none has capacity.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.control.orders import Orders
from gateway.control.products import PRODUCTS
from gateway.control.products.product import clamp
from gateway.control.spec import SiteSpec
from gateway.control.unit import Unit
from gateway.flexframe.reading import Reading
from gateway.frequency.selector import Selector, Trusted


class Decision(NamedTuple):
    frequency: Trusted | None
    baseline_kw: float
    setpoint_kw: float
    shortfall_kw: float
    activations_kw: dict[str, float]
    maintained_kw: dict[str, float]
    setpoints_kw: dict[str, float]


class Controller:
    def __init__(self, spec: SiteSpec) -> None:
        self.selector = Selector(spec.frequency)
        self.units = [Unit(der) for der in spec.ders]
        self._products = {name: product() for name, product in PRODUCTS.items()}

    def step(self, now: float, readings: Mapping[str, Reading], orders: Orders) -> Decision:
        """`now` and the readings' times are seconds on one monotonic clock."""
        for source in self.selector.sources:
            if reading := readings.get(source.name):
                source.observe(reading.at_s, reading.frequency_hz)
        frequency = self.selector.choose(now)

        baseline_kw = up_kw = down_kw = 0.0
        for unit in self.units:
            unit.observe(now, readings.get(unit.spec.name))
            baseline_kw += unit.baseline_kw
            up_kw += unit.high_kw - unit.baseline_kw
            down_kw += unit.baseline_kw - unit.low_kw

        activations, maintained = {}, {}
        total_kw = shortfall_kw = 0.0
        free_up_kw, free_down_kw = (up_kw, down_kw) if frequency else (0.0, 0.0)
        for name, product in self._products.items():
            sold_kw = orders.sold_kw.get(name, 0.0)
            asked_kw = product.step(now, frequency, sold_kw)
            activations[name] = clamp(asked_kw, -down_kw - total_kw, up_kw - total_kw)
            total_kw += activations[name]
            shortfall_kw += asked_kw - activations[name]
            held_up_kw = min(sold_kw, free_up_kw) if product.up else sold_kw
            held_down_kw = min(sold_kw, free_down_kw) if product.down else sold_kw
            maintained[name] = min(held_up_kw, held_down_kw)
            free_up_kw -= held_up_kw * product.up
            free_down_kw -= held_down_kw * product.down

        room_kw = up_kw if total_kw > 0 else down_kw
        share = abs(total_kw) / room_kw if room_kw else 0.0
        setpoints = {}
        for unit in self.units:
            edge_kw = unit.high_kw if total_kw > 0 else unit.low_kw
            wanted_kw = unit.baseline_kw + share * (edge_kw - unit.baseline_kw)
            setpoints[unit.spec.name] = clamp(wanted_kw, unit.low_kw, unit.high_kw)
        return Decision(
            frequency,
            baseline_kw,
            baseline_kw + total_kw,
            shortfall_kw,
            activations,
            maintained,
            setpoints,
        )
