"""Each DER's state, and the flexibility that the reserves leave it."""

from gateway.control.book.resolution import Resolution
from gateway.control.controller import Controller
from gateway.control.reactive import range_kvar
from gateway.control.sharing import Powers
from gateway.control.unit import Unit
from gateway.flexframe.state import DerState


def der_states(controller: Controller, resolution: Resolution, now: float) -> dict[str, DerState]:
    """Each product's capacity is shared over the DERs that are fast enough, by their room."""
    bases = controller.baselines.kw
    rooms = {
        sign: {unit: max(0.0, sign * (unit.sure[sign > 0] - kw)) for unit, kw in bases.items()}
        for sign in (1, -1)
    }
    reserves: dict[Unit, dict[str, float]] = {unit: {} for unit in bases}
    maintained_kw = controller.maintained_kw()
    for name, product in sorted(controller.products.items(), key=lambda each: each[1].full_s):
        for sign in (1,) * product.up + (-1,) * product.down:
            reach = {u: min(kw, u.spec.reach_kw(product.full_s)) for u, kw in rooms[sign].items()}
            total_kw = sum(reach.values())
            for unit, kw in reach.items() if total_kw and product.held_kw else ():
                rooms[sign][unit] -= kw * min(1.0, product.held_kw / total_kw)
                share_kw = kw * maintained_kw[name] / total_kw / (product.up + product.down)
                reserves[unit][name] = round(reserves[unit].get(name, 0.0) + share_kw, 3)
    for sign, room in rooms.items():
        held_kw = sum(p.held_kw for p in controller.products.values() if (p.down, p.up)[sign > 0])
        free_kw = sign * (controller.connection.range_kw[sign > 0] - sum(bases.values())) - held_kw
        if (total_kw := sum(room.values())) > max(free_kw, 0.0):
            rooms[sign] = {unit: kw * max(free_kw, 0.0) / total_kw for unit, kw in room.items()}
    return {
        unit.name: _state(unit, bases, rooms, reserves[unit], resolution, now) for unit in bases
    }


def _state(
    unit: Unit,
    bases: Powers,
    rooms: dict[int, Powers],
    reserves_kw: dict[str, float],
    resolution: Resolution,
    now: float,
) -> DerState:
    order, timer, (min_kvar, max_kvar) = (
        resolution.set_by.get(unit.name),
        unit.timer,
        range_kvar(unit),
    )
    is_local = order is not None and order.source == "local"
    is_ordered = bool(order or resolution.baselines_kw.keys() & {None, unit.name})
    low_kw, high_kw = min(unit.sure), unit.sure[1]
    at_kw = min(max(bases[unit], low_kw), high_kw)
    return {
        "fault": unit.fault[0] if unit.fault else None,
        "locked_out": unit.is_locked,
        "local_kw": resolution.fixed_kw[unit.name] if is_local else None,
        "remote_in_force": is_ordered and not (is_local or unit.is_locked or unit.fault),
        "power_kw": unit.power_kw,
        "reactive_kvar": unit.reactive_kvar,
        "setpoint_kw": unit.setpoint_kw,
        "baseline_kw": bases[unit],
        "soc_pct": unit.soc_pct,
        "available_kw": unit.available_kw,
        "min_kw": low_kw,
        "max_kw": high_kw,
        "free_min_kw": min(max(bases[unit] - rooms[-1][unit], low_kw), at_kw),
        "free_max_kw": max(min(bases[unit] + rooms[1][unit], high_kw), at_kw),
        "min_kvar": min_kvar,
        "max_kvar": max_kvar,
        "is_running": timer.is_running if timer else None,
        "switched_s": now - timer.since_s if timer and timer.is_running is not None else None,
        "held_s": max(0.0, timer.free_at - now) if timer else 0.0,
        "reserves_kw": reserves_kw,
    }
