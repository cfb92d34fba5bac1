"""What the site could do with every device at its best, as the controller itself sees it."""

from collections.abc import Mapping
from dataclasses import replace

from gateway.control.active_orders import Orders
from gateway.control.controller import Controller
from gateway.control.ders.der import Der
from gateway.control.ders.hybrids import room_per_kw
from gateway.control.products import PRODUCTS
from gateway.control.products.product import clamp
from gateway.control.spec import SiteSpec
from gateway.flexframe.reading import Reading


def planned(spec: SiteSpec, orders: Orders) -> Controller:
    """A controller after one step, with stores half full and the weather at its best.

    That is full sun, but on a hybrid inverter only as much as leaves its battery the room that the
    orders need. All of them are held against that one weather, so no power is counted twice.
    """
    bright = in_full_sun(spec, orders)
    pvs = [der for der in bright.ders if der.spec.hybrid_with]
    if not pvs:
        return bright
    by_name, sun_kw = {der.name: der for der in bright.ders}, {}
    lack_kw, short_kw = _short_kw(bright, orders)
    for pv in pvs:
        battery = by_name[pv.spec.hybrid_with or ""]
        own_kw = _unmet_kw(battery)
        hidden_kw = battery.spec.max_kw - battery.limits.ceiling_kw
        if (less_kw := clamp(own_kw + lack_kw, 0.0, max(0.0, hidden_kw))) > 0:
            sun_kw[pv.name] = max(0.0, pv.limits.requested_kw - less_kw) / room_per_kw(pv.spec)
            lack_kw -= max(0.0, less_kw - own_kw)
    if not sun_kw:
        return bright
    dim = _stepped(spec, orders, sun_kw)
    return dim if _short_kw(dim, orders)[1] < short_kw else bright


def in_full_sun(spec: SiteSpec, orders: Orders) -> Controller:
    return _stepped(spec, orders, {})


def overlap_kw(spec: SiteSpec) -> tuple[float, float]:
    """What a sum of the DERs' ratings counts twice at hybrid inverters, upwards and downwards."""
    pairs = [(pv, der) for pv in spec.ders for der in spec.ders if pv.hybrid_with == der.name]
    return (
        sum(max(0.0, pv.max_kw + battery.max_kw - pv.output_kw) for pv, battery in pairs),
        sum(min(pv.baseline_kw, -battery.min_kw) for pv, battery in pairs),
    )


def shaded_kw(controller: Controller) -> float:
    """What the weather takes from the baselines of hybrid inverters' PV."""
    pvs = [der.limits for der in controller.ders if der.spec.hybrid_with]
    return sum(pv.ordered_kw - pv.requested_kw for pv in pvs)


def _short_kw(controller: Controller, orders: Orders) -> tuple[float, float]:
    """What the upward reserves lack; and what all reserves and the batteries' orders lack."""
    maintained_kw = controller.maintained_kw(planned=True)
    short_kw = {name: kw - maintained_kw.get(name, 0.0) for name, kw in orders.sold_kw.items()}
    unmet_kw = sum(_unmet_kw(der) for der in controller.ders if der.is_battery)
    upward_kw = sum(kw for name, kw in short_kw.items() if PRODUCTS[name].up)
    return upward_kw, sum(short_kw.values()) + unmet_kw


def _unmet_kw(battery: Der) -> float:
    return max(0.0, battery.limits.ordered_kw - battery.baseline_kw)


def _stepped(spec: SiteSpec, orders: Orders, sun_kw: Mapping[str, float]) -> Controller:
    hz = spec.frequency.nominal_hz
    readings = {source.name: Reading(0.0, hz) for source in spec.frequency.sources}
    for der in spec.ders:
        store = der.storage or der.buffer
        half_pct = (store.min_soc_pct + store.max_soc_pct) / 2 if store else None
        best_kw = sun_kw.get(der.name, der.max_kw)
        power_kw = 0.0 if der.name in orders.locked else min(der.baseline_kw, best_kw)
        available_kw = best_kw if der.reports_available else None
        readings[der.name] = Reading(0.0, hz, power_kw, half_pct, available_kw)
    idle_kw = {der.name: 0.0 for der in spec.ders if der.startup}
    controller = Controller(spec)
    controller.step(0.0, readings, replace(orders, fixed_kw={**idle_kw, **orders.fixed_kw}))
    return controller
