"""The controller's account of its last step: a sample, and what is wrong.

This is apart from the step itself, which runs at every reading and must stay cheap.
"""

from collections.abc import Iterator

from gateway.control.controller import Controller, Decision
from gateway.control.products.reservoir import ReservoirProduct
from gateway.control.unit import Unit
from gateway.flexframe.records import Alarm, DerSample, ProductSample, Sample
from gateway.frequency.source import Quality

_SOURCE_FAULTS = {
    Quality.ABSENT: "has given no reading yet",
    Quality.STALE: "has given no usable reading for too long",
    Quality.IMPLAUSIBLE: "gives no value, or an impossible one",
    Quality.FROZEN: "is frozen: its value has stopped changing",
}


def _rounded(value: float | None, digits: int = 3) -> float | None:
    return None if value is None else round(value, digits) + 0.0


def _kw(value: float) -> float:
    return round(value, 3) + 0.0


def sample(controller: Controller, decision: Decision, time: str, clock_synced: bool) -> Sample:
    units, frequency, test = controller.units, decision.frequency, controller.orders.test
    measured = [unit.power_kw for unit in units if unit.power_kw is not None]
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
        "min_kw": _kw(max(sum([unit.sure[0] for unit in units]), floor_kw)),
        "max_kw": _kw(min(sum([unit.sure[1] for unit in units]), ceiling_kw)),
        "soc_pct": _rounded(_soc_pct(units), 2),
        "test": test.name if test else None,
        "applied_hz": round(test.frequency_hz, 4) if test else None,
        "products": _products(controller, decision),
        "ders": {unit.name: _der(unit, decision, controller.baselines.kw[unit]) for unit in units},
    }
    reactive = [unit.reactive_kvar for unit in units if unit.reactive_kvar is not None]
    if reactive or decision.reactive_kvar:
        found["reactive_kvar"] = _kw(sum(reactive)) if reactive else None
    return found


def _soc_pct(units: list[Unit]) -> float | None:
    stored = capacity_kwh = 0.0
    for unit in units:
        if unit.spec.storage and unit.soc_pct is not None:
            stored += unit.soc_pct * unit.spec.storage.capacity_kwh
            capacity_kwh += unit.spec.storage.capacity_kwh
    return stored / capacity_kwh if capacity_kwh else None


def _products(controller: Controller, decision: Decision) -> dict[str, ProductSample]:
    maintained_kw = controller.maintained_kw()
    storage_kw = [kw for unit, kw in controller.baselines.kw.items() if unit.spec.storage]
    found: dict[str, ProductSample] = {}
    for name, product in controller.products.items():
        entry: ProductSample = {
            "sold_kw": product.sold_kw,
            "maintained_kw": _kw(maintained_kw[name]),
            "activation_kw": _kw(decision.activations_kw[name]),
        }
        if storage_kw and isinstance(product, ReservoirProduct):
            entry["nem_kw"] = _kw(product.shift_kw)
            entry["nem"], entry["aem"] = product.is_shifting, bool(product.aem)
            endurance_min = product.endurance_min(sum(storage_kw)) if product.sides else 0.0
            entry["endurance_min"] = round(endurance_min, 1)
        found[name] = entry
    return found


def _der(unit: Unit, decision: Decision, baseline_kw: float) -> DerSample:
    entry: DerSample = {
        "power_kw": _rounded(unit.power_kw),
        "setpoint_kw": _rounded(unit.setpoint_kw),
    }
    up_kw, down_kw = unit.sure[1] - baseline_kw, baseline_kw - unit.sure[0]
    if unit.is_weather_driven:
        up_kw = down_kw = unit.sure[1] - unit.sure[0]
    entry["up_kw"], entry["down_kw"] = round(max(0.0, up_kw), 2), round(max(0.0, down_kw), 2)
    if unit.spec.reactive:
        entry["reactive_kvar"] = _rounded(unit.reactive_kvar)
        entry["setpoint_kvar"] = None if unit.is_locked else _kw(decision.reactive_kvar[unit.name])
    if unit.spec.storage or unit.spec.buffer:
        entry["soc_pct"] = _rounded(unit.soc_pct, 2)
    if unit.is_weather_driven:
        entry["available_kw"] = _rounded(None if unit.fault else unit.sure[1])
    return entry


def alarms(controller: Controller, decision: Decision, now: float) -> list[Alarm]:
    """Causes come before their effects."""
    found = [
        Alarm(
            code=f"frequency_{quality}",
            subject=source.name,
            message=f"frequency source {source.name} {_SOURCE_FAULTS[quality]}",
        )
        for source in controller.selector.sources
        if (quality := source.quality(now)) is not Quality.GOOD
    ]
    found += [alarm for unit in controller.units for alarm in unit.alarms()]
    found += _connection_alarms(controller, decision)
    if decision.frequency is None:
        message = "no trusted frequency: the response is zero and capacity is withdrawn"
        found.append(Alarm(code="no_frequency", message=message))
    if test := controller.orders.test:
        message = f"the test {test.name} is running: no capacity is offered until it ends"
        return [*found, Alarm(code="test_mode", message=message)]
    return [*found, *_product_alarms(controller, decision)]


def _connection_alarms(controller: Controller, decision: Decision) -> Iterator[Alarm]:
    connection = controller.connection
    if (meter := connection.spec.meter) and connection.power_kw is None:
        message = f"{meter} gives no power: the connection's limits rest on its last value"
        yield Alarm(code="connection_meter", subject=meter, message=message)
    floor_kw, ceiling_kw = connection.range_kw
    if (over_kw := max(decision.setpoint_kw - ceiling_kw, floor_kw - decision.setpoint_kw)) > 1e-3:
        message = f"the grid connection's limit is passed by {over_kw:.1f} kW, and no DER can help"
        yield Alarm(code="connection_limit", message=message)


def _product_alarms(controller: Controller, decision: Decision) -> Iterator[Alarm]:
    for name, maintained_kw in controller.maintained_kw().items():
        product = controller.products[name]
        if isinstance(product, ReservoirProduct) and product.aem:
            state = "empty" if product.aem > 0 else "full"
            message = f"{name} is in alert energy management: its storage is nearly {state}"
            yield Alarm(code="energy_alert", subject=name, message=message)
        if maintained_kw < product.sold_kw - 1e-3 and (decision.frequency or product.signal):
            message = f"{name} has {maintained_kw:.1f} kW of the {product.sold_kw:g} kW sold"
            yield Alarm(code="capacity_short", subject=name, message=message)
