"""Reactive power: what is ordered, within what active power leaves of each inverter's rating."""

import math
from collections.abc import Mapping, Sequence

from gateway.control.orders import Reactive
from gateway.control.products.product import clamp
from gateway.control.unit import Range, Unit


def asked_kvar(order: Reactive, power_kw: float) -> float:
    if order.power_factor is None:
        return order.kvar or 0.0
    size_kvar = abs(power_kw) * math.sqrt(1 / order.power_factor**2 - 1)
    return math.copysign(size_kvar, order.power_factor)


def running_kw(unit: Unit) -> float:
    return min(unit.setpoint_kw or 0.0, unit.stated[1])


def range_kvar(unit: Unit) -> Range:
    if unit.spec.reactive is None or unit.fault or unit.is_locked:
        return 0.0, 0.0
    return unit.spec.reactive.range_kvar(running_kw(unit))


def reactive_setpoints(
    units: Sequence[Unit], orders: Mapping[str | None, Reactive], site_kw: float
) -> dict[str, float]:
    """A site's order is shared, by their ranges, among the DERs that have none of their own."""
    found: dict[str, float] = {}
    sharing: dict[str, Range] = {}
    for unit in units:
        if order := orders.get(unit.name):
            found[unit.name] = clamp(asked_kvar(order, running_kw(unit)), *range_kvar(unit))
        else:
            sharing[unit.name] = range_kvar(unit)
    left_kvar = asked_kvar(orders[None], site_kw) - sum(found.values()) if None in orders else 0.0
    room_kvar = sum(each[left_kvar > 0] for each in sharing.values())
    share = min(1.0, left_kvar / room_kvar) if room_kvar else 0.0
    return found | {name: share * each[left_kvar > 0] for name, each in sharing.items()}
