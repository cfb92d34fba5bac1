"""The controller's last step, as a sample.

This is apart from the step itself, which runs at every reading and must stay cheap.
"""

from gateway.control.active_orders import Test
from gateway.control.controller import Controller, Decision
from gateway.control.ders.der import Der
from gateway.control.products.reservoir import ReservoirProduct
from gateway.control.reporting.limits import add_limits
from gateway.flexframe.records import DerSample, ProductSample, Sample


def _rounded(value: float | None, digits: int = 3) -> float | None:
    return None if value is None else round(value, digits) + 0.0


def _kw(value: float) -> float:
    return round(value, 3) + 0.0


def build_sample(
    controller: Controller, decision: Decision, time: str, clock_synced: bool
) -> Sample:
    ders, frequency, test = controller.ders, decision.frequency, controller.orders.test
    measured = [der.power_kw for der in ders if der.power_kw is not None]
    floor_kw, ceiling_kw = controller.connection.range_kw
    found: Sample = {
        "time": time,
        "clock_synced": clock_synced,
        "frequency_hz": _rounded(frequency.hz if frequency else None, 4),
        "frequency_source": frequency.source if frequency else None,
        "power_kw": _kw(sum(measured)) if measured else None,
        "setpoint_kw": _kw(decision.setpoint_kw),
        "baseline_kw": _kw(decision.baseline_kw),
        "shortfall_kw": _kw(decision.shortfall_kw),
        "min_kw": _kw(max(sum([der.limits.confirmed[0] for der in ders]), floor_kw)),
        "max_kw": _kw(min(sum([der.limits.confirmed[1] for der in ders]), ceiling_kw)),
        "soc_pct": _rounded(_soc_pct(ders), 2),
        "test": test.name if test else None,
        "applied_hz": round(_applied_hz(controller, test), 4) if test else None,
        "products": _products(controller, decision),
        "ders": {der.name: _der(der, decision, controller.baselines.kw[der]) for der in ders},
    }
    add_limits(found, controller)
    if error_kw := controller.supervision.error_kw:
        found["power_error_kw"] = _kw(error_kw)
    if controller.connection.spec.meter:
        found["connection_kw"] = _rounded(controller.connection.power_kw)
    if controller.connection.reactive_kvar is not None:
        found["connection_kvar"] = _kw(controller.connection.reactive_kvar)
    reactive = [der.reactive_kvar for der in ders if der.reactive_kvar is not None]
    if reactive or decision.reactive_kvar:
        found["reactive_kvar"] = _kw(sum(reactive)) if reactive else None
    return found


def _applied_hz(controller: Controller, test: Test) -> float:
    """A generator's is the meter's newest value, also while that waits at the spike gate."""
    if test.fed and controller.followed and controller.followed.samples.recent:
        return controller.followed.samples.recent[-1][1]
    return test.frequency_hz


def _soc_pct(ders: list[Der]) -> float | None:
    stored = capacity_kwh = 0.0
    for der in ders:
        if der.spec.storage and der.soc_pct is not None:
            stored += der.soc_pct * der.spec.storage.capacity_kwh
            capacity_kwh += der.spec.storage.capacity_kwh
    return stored / capacity_kwh if capacity_kwh else None


def _products(controller: Controller, decision: Decision) -> dict[str, ProductSample]:
    maintained_kw = controller.maintained_kw()
    tested_kw = controller.capacity_kw() if controller.orders.test else None
    storage_kw = [kw for der, kw in controller.baselines.kw.items() if der.spec.storage]
    found: dict[str, ProductSample] = {}
    for name, product in controller.products.items():
        entry: ProductSample = {
            "sold_kw": product.sold_kw,
            "maintained_kw": _kw(maintained_kw[name]),
            "activation_kw": _kw(decision.activations_kw[name]),
        }
        if cut_kw := _kw(decision.cuts_kw.get(name, 0.0)):
            entry["shortfall_kw"] = cut_kw
        if tested_kw:
            entry["tested_kw"] = _kw(tested_kw[name])
        if storage_kw and isinstance(product, ReservoirProduct):
            entry["nem_kw"] = _kw(product.shift_kw)
            entry["nem"], entry["aem"] = product.is_shifting, bool(product.aem)
            endurance_min = product.endurance_min(sum(storage_kw)) if product.sides else 0.0
            entry["endurance_min"] = round(endurance_min, 1)
        found[name] = entry
    return found


def _der(der: Der, decision: Decision, baseline_kw: float) -> DerSample:
    entry: DerSample = {
        "power_kw": _rounded(der.power_kw),
        "setpoint_kw": _rounded(der.setpoint_kw),
    }
    if der.is_controllable and (request_kw := _kw(der.request_kw)) != entry["setpoint_kw"]:
        entry["request_kw"] = request_kw
    up_kw, down_kw = der.limits.confirmed[1] - baseline_kw, baseline_kw - der.limits.confirmed[0]
    if der.is_weather_driven:
        up_kw = down_kw = der.limits.confirmed[1] - der.limits.confirmed[0]
    entry["up_kw"], entry["down_kw"] = round(max(0.0, up_kw), 2), round(max(0.0, down_kw), 2)
    if der.spec.reactive:
        entry["reactive_kvar"] = _rounded(der.reactive_kvar)
        entry["setpoint_kvar"] = None if der.is_locked else _kw(decision.reactive_kvar[der.name])
    if der.spec.storage or der.spec.buffer:
        entry["soc_pct"] = _rounded(der.soc_pct, 2)
    if der.is_weather_driven:
        entry["available_kw"] = _rounded(None if der.fault else der.limits.confirmed[1])
    entry["capacity_up_kw"], entry["capacity_down_kw"] = entry["up_kw"], entry["down_kw"]
    return entry
