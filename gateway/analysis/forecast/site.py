"""A site's forecast: PV and wind from their history, and the rest from their limits and orders."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from gateway.analysis.forecast import offers
from gateway.analysis.forecast.periods import Values
from gateway.analysis.forecast.production import Numbers, Outlook
from gateway.control.book.order import Order
from gateway.control.book.resolution import resolve
from gateway.control.ders.hybrids import room_per_kw
from gateway.control.reporting.capability import planned
from gateway.control.spec import ConnectionSpec, DerSpec, SiteSpec
from gateway.flexframe.forecast import QUANTILES, Capacity

CHECK_S = 300
"""Orders are looked at this often within a period, and wherever one starts."""


def capacities(
    spec: SiteSpec,
    standing_kw: Mapping[str, float],
    orders: Collection[Order],
    locked: frozenset[str],
    outlooks: Mapping[str, Outlook],
    numbers: Numbers,
    step_s: int,
    periods_per_product: int,
) -> tuple[Capacity, dict[str, Capacity]]:
    rooms = _rooms(spec, standing_kw, orders, locked, numbers, step_s)
    product_h, spread = periods_per_product * step_s / 3600, np.ones(len(QUANTILES))
    sides, ders = {}, {}
    for index, der in enumerate(spec.ders):
        up, down = (rooms[:, index, side, None] * spread for side in (0, 1))
        outlook = outlooks.get(der.name)
        if outlook:
            down = np.minimum(outlook.quantiles, der.max_kw) * (der.name not in locked)
            up = down * der.reports_available
        elif store := der.storage or der.buffer:
            # From half full, it must last for one product.
            up, down = (np.minimum(kw, store.usable_kwh / 2 / product_h) for kw in (up, down))
        for pv in (each for each in spec.ders if each.hybrid_with == der.name):
            taken_kw = np.minimum(room_per_kw(pv) * _strongest_kw(pv, outlooks), pv.max_kw)
            left_kw = pv.output_kw - taken_kw - rooms[:, index, 2, None]
            up = np.minimum(up, np.maximum(left_kw, 0))
        sides[der.name] = up, down
        ders[der.name] = offers.capacity(
            up, down, periods_per_product, outlook.note if outlook else None
        )
    steady = [n for n, der in enumerate(spec.ders) if der.name not in outlooks]
    baseline_kw = rooms[:, steady, 2].sum(axis=1)[:, None]
    limits = spec.connection.export_kw - baseline_kw, spec.connection.import_kw + baseline_kw
    sun = sum((sides[name][1] for name in outlooks), np.zeros((len(numbers), len(QUANTILES))))
    up, down = (np.sum([each[side] for each in sides.values()], axis=0) for side in (0, 1))
    for pv in spec.ders:
        if pv.hybrid_with:  # The PV feeds what its battery takes, so only the larger counts.
            down = down - np.minimum(sides[pv.name][1], sides[pv.hybrid_with][1])
    up = np.clip(up, 0, np.maximum(limits[0], 0))
    down = np.clip(down, 0, np.maximum(limits[1] + np.minimum(sun, limits[0]), 0))
    notes = "; ".join(f"{name}: {each.note}" for name, each in ders.items() if each.note)
    return offers.capacity(up, down, periods_per_product, notes or None), ders


def _strongest_kw(pv: DerSpec, outlooks: Mapping[str, Outlook]) -> Values | float:
    if pv.name not in outlooks:
        return pv.max_kw
    strongest_kw: Values = outlooks[pv.name].quantiles.max(axis=1, keepdims=True)
    return np.minimum(strongest_kw, pv.max_kw)


def _rooms(
    spec: SiteSpec,
    standing_kw: Mapping[str, float],
    orders: Collection[Order],
    locked: frozenset[str],
    numbers: Numbers,
    step_s: int,
) -> Values:
    """For each period and DER: the minimum room upwards and downwards, and the minimum baseline."""
    plans: dict[str, Values] = {}
    # The grid limit binds the site, not one DER. What a hybrid's rating leaves depends on the sun.
    ders = tuple(replace(der, output_kw=np.inf) for der in spec.ders)
    spec = replace(spec, ders=ders, connection=ConnectionSpec())

    def at(moment_s: float) -> Values:
        running = [(o, moment_s - o.start_s) for o in orders if o.start_s <= moment_s < o.end_s]
        orders_now = resolve(running, standing_kw).orders(locked, {})
        if (key := repr(orders_now)) not in plans:
            bases = planned(spec, orders_now).baselines.unshifted_kw
            plans[key] = np.array(
                [
                    (u.limits.confirmed[1] - kw, kw - u.limits.confirmed[0], kw)
                    for u, kw in bases.items()
                ]
            )
        return plans[key]

    found = []
    for start_s in (numbers * step_s).tolist():
        moments = {*range(start_s, start_s + step_s, CHECK_S)}
        moments |= {each.start_s for each in orders if start_s < each.start_s < start_s + step_s}
        found.append(np.min([at(each) for each in moments], axis=0))
    rooms = np.array(found)
    rooms[:, :, :2] = np.maximum(rooms[:, :, :2], 0)
    return rooms
