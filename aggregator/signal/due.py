"""An order's part of the stored signal, and of what the pool gave for it.

The follower activates the cheapest sites, whichever order holds them. So the request and the
delivery are both the pool's, and the orders share them by what each has sold.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aggregator.attribution import SiteSeconds
from aggregator.model import Assignment
from aggregator.signal.terms import Area
from aggregator.store import signals
from aggregator.store.registry import RefusedError, Registry
from aggregator.store.series import MAX_ASSET_SECONDS, Values


class Sale(NamedTuple):
    """An order, second by second."""

    area: Area
    ordered_kw: Values
    shares_kw: Mapping[str, Values]
    """By site."""


def due(
    registry: Registry, product: str, seconds: Values, own: Sale, others: Sequence[Sale]
) -> tuple[Values, Values] | None:
    """What was requested of `own`, and what it gave. None if no signal ever applied to it."""
    name, _, side = product.partition("_")
    in_force = signals.in_force(registry, name, seconds)
    if not in_force:
        return None
    sites = {site for sale in (own, *others) for site in sale.shares_kw}
    if len(seconds) * len(sites) > MAX_ASSET_SECONDS:
        raise RefusedError(
            422, f"with the orders beside it, it has over {MAX_ASSET_SECONDS:,} seconds of shares"
        )
    areas: list[Area] = [*sorted(filter(None, in_force)), None]
    columns = np.arange(len(seconds))
    signal_kw = np.array([in_force.get(area, np.full(len(seconds), np.nan)) for area in areas])
    assigned: dict[str, list[tuple[Area, float, float]]] = defaultdict(list)
    for each in registry.all(Assignment):
        assigned[each.asset.partition(":")[0]].append((each.control_area, *each.span_s))

    def followed(spans: Sequence[tuple[Area, float, float]]) -> tuple[np.ndarray, np.ndarray]:
        """Each second's place in `signal_kw`: the first of its areas that has a signal."""
        rows = np.full(len(seconds), len(areas) - 1)
        for area, from_s, until_s in spans:
            if area in in_force:
                applies = (seconds >= from_s) & (seconds < until_s) & ~np.isnan(in_force[area])
                rows[applies] = np.minimum(rows[applies], areas.index(area))
        return rows, columns

    places = {site: followed(assigned[site]) for site in sites}

    def sold_kw(sale: Sale) -> Values:
        """What no site holds is due all the same."""
        found, shared_kw = np.zeros(signal_kw.shape), sum(sale.shares_kw.values())
        for site, kw in sale.shares_kw.items():
            found[places[site]] += sale.ordered_kw * kw / np.maximum(shared_kw, 1e-9)
        found[followed([(sale.area, 0.0, np.inf)])] += sale.ordered_kw * np.equal(shared_kw, 0)
        return found

    own_kw = sold_kw(own)
    if np.isnan(signal_kw[own_kw > 0]).all():
        return None
    all_kw = own_kw + sum(map(sold_kw, others))
    given_kw, is_heard = np.zeros(signal_kw.shape), np.zeros(signal_kw.shape, bool)
    for site, place in places.items():
        samples = SiteSeconds(registry, site, seconds)
        (_, _, activation_kw), kw = samples.products[product], samples.given_kw(product)
        # A site whose share has ended still ramps down.
        counts = activation_kw != 0
        for sale in (own, *others):
            counts |= sale.shares_kw.get(site, 0.0) > 0
        given_kw[place] += counts * np.nan_to_num(kw)
        is_heard[place] |= counts & ~np.isnan(kw)
    sign, part = (1 if side == "up" else -1), own_kw / np.maximum(all_kw, 1e-9)
    requested_kw = sign * (part * np.clip(sign * np.nan_to_num(signal_kw), 0, all_kw)).sum(0)
    is_known = (is_heard & (own_kw > 0)).any(0) | (own.ordered_kw == 0)
    return requested_kw, np.where(is_known, (part * given_kw).sum(0), np.nan)
