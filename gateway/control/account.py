"""The controller's account of its last step: a sample, and what is wrong.

This is apart from the step itself, which runs at every reading and must stay cheap.
"""

from gateway.control.controller import Controller, Decision
from gateway.control.orders import Orders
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


def sample(
    controller: Controller, decision: Decision, orders: Orders, time: str, clock_synced: bool
) -> Sample:
    measured = [unit.power_kw for unit in controller.units if unit.power_kw is not None]
    frequency = decision.frequency
    return Sample(
        time=time,
        clock_synced=clock_synced,
        frequency_hz=_rounded(frequency.hz if frequency else None, 4),
        frequency_source=frequency.source if frequency else None,
        power_kw=_kw(sum(measured)) if measured else None,
        setpoint_kw=_kw(decision.setpoint_kw),
        baseline_kw=_kw(decision.baseline_kw),
        shortfall_kw=_kw(decision.shortfall_kw),
        min_kw=_kw(sum(unit.low_kw for unit in controller.units)),
        max_kw=_kw(sum(unit.high_kw for unit in controller.units)),
        soc_pct=None,
        test=None,
        applied_hz=None,
        products={
            name: ProductSample(
                sold_kw=orders.sold_kw.get(name, 0.0),
                maintained_kw=_kw(decision.maintained_kw[name]),
                activation_kw=_kw(activation_kw),
            )
            for name, activation_kw in decision.activations_kw.items()
        },
        ders={
            unit.spec.name: DerSample(
                power_kw=_rounded(unit.power_kw),
                setpoint_kw=_kw(decision.setpoints_kw[unit.spec.name]),
                soc_pct=_rounded(unit.soc_pct, 2),
            )
            for unit in controller.units
        },
    )


def alarms(controller: Controller, decision: Decision, orders: Orders, now: float) -> list[Alarm]:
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
    found += [alarm for unit in controller.units if (alarm := unit.alarm())]
    if decision.frequency is None:
        message = "no trusted frequency: the response is zero and capacity is withdrawn"
        return [*found, Alarm(code="no_frequency", message=message)]
    for name, maintained_kw in decision.maintained_kw.items():
        sold_kw = orders.sold_kw.get(name, 0.0)
        if maintained_kw < sold_kw - 1e-3:
            message = f"{name} has {maintained_kw:.1f} kW of the {sold_kw:g} kW sold"
            found.append(Alarm(code="capacity_short", subject=name, message=message))
    return found
