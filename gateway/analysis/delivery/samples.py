"""A window of a site's samples, as each product's delivery."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery import sharing
from gateway.analysis.delivery.corridor import unseen_kw
from gateway.analysis.delivery.rules import Tolerances, channel
from gateway.analysis.delivery.series import Array, Delivery, Mask, is_untrusted, known
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.delivery.unknown_past import in_doubt
from gateway.control.products import PRODUCTS

SITE_FIELDS = ("frequency_hz", "power_kw", "baseline_kw", "shortfall_kw", "min_kw", "max_kw")
PRODUCT_FIELDS = ("sold_kw", "maintained_kw", "activation_kw", "shortfall_kw")
WEATHER_FIELDS = ("available_kw", "power_kw", "setpoint_kw")
_ROUNDING_KW = 2e-3

Field = tuple[str, ...]


class Columns(NamedTuple):
    products: Sequence[str]
    plants: Sequence[str]
    """PV and wind."""
    places: Mapping[Field, int]


def claim(
    name: str, window: Window, tolerances: Tolerances, sold_kw: Array, has_kw: Array, seen_kw: Array
) -> sharing.Claim:
    """`has_kw` is the maintained capacity, and `seen_kw` the activation, which is NaN in a gap."""
    low_kw, high_kw = channel(name, tolerances.rule(name), window, seen_kw)
    if PRODUCTS[name].signal is None:
        dip_kw = unseen_kw(seen_kw, tolerances.absolute * sold_kw)
        low_kw, high_kw = low_kw - dip_kw, high_kw + dip_kw
    return sharing.Claim(seen_kw, (low_kw, high_kw), sold_kw, np.maximum(sold_kw - has_kw, 0))


class Samples:
    def __init__(self, site: Columns, window: Window, tolerances: Tolerances) -> None:
        self._site, self._window, self._tolerances = site, window, tolerances
        self._is_test = ~np.isnan(self._column("applied_hz"))
        baseline_kw = self._column("baseline_kw")
        self._is_gap = np.isnan(baseline_kw)
        self._sold, self._maintained, self._activation = (
            {name: known(self._column("products", name, field)) for name in site.products}
            for field in PRODUCT_FIELDS[:3]
        )
        self._cut = self._cuts()
        self._moved_kw = self._column("power_kw") - baseline_kw
        self._claims = claims = {name: self._claim(name) for name in site.products}
        room_kw = sharing.baseline_room_kw(window, baseline_kw)
        self._given = sharing.given_kw(claims, self._moved_kw, room_kw)
        self._in_doubt = in_doubt(window, claims, self._moved_kw, tolerances) if claims else None

    def _column(self, *field: str) -> Array:
        found: Array = self._window.values[self._site.places[field]]
        return found

    def is_sold(self, name: str) -> bool:
        is_owed = (self._sold[name] != 0) | ((self._activation[name] != 0) & ~self._is_test)
        return bool(is_owed[self._window.own].any())

    def _claim(self, name: str) -> sharing.Claim:
        seen_kw = np.where(self._is_gap, np.nan, self._activation[name])
        sold_kw, maintained_kw = self._sold[name], self._maintained[name]
        return claim(name, self._window, self._tolerances, sold_kw, maintained_kw, seen_kw)

    def _cuts(self) -> dict[str, Array]:
        """What a limit cut from an activation was requested all the same."""
        names = self._site.products
        stated = {name: known(self._column("products", name, "shortfall_kw")) for name in names}
        shortfall_kw = known(self._column("shortfall_kw"))
        for cut_kw in stated.values() if shortfall_kw.any() else ():
            shortfall_kw = shortfall_kw * (cut_kw == 0)
        if not shortfall_kw.any():
            return stated
        products = {
            name: (sold_kw, self._activation[name], self._maintained[name] < sold_kw - _ROUNDING_KW)
            for name, sold_kw in self._sold.items()
        }
        found = sharing.inferred_cuts_kw(shortfall_kw, self._column("frequency_hz"), products)
        return {name: stated[name] + found[name] for name in names}

    def delivery(self, product: str, names: Sequence[str]) -> Delivery:
        window, follows_frequency = self._window, PRODUCTS[names[0]].signal is None
        sides = [[n for n in names if PRODUCTS[n].up], [n for n in names if PRODUCTS[n].down]]
        (up_kw, can_up), (down_kw, can_down) = map(self._side, sides, (1, -1))
        requested_kw = _total(self._activation, names) + _total(self._cut, names)
        capacity_kw = np.maximum(up_kw, down_kw)
        if (is_unsold := (capacity_kw == 0) & (requested_kw != 0) & ~self._is_test).any():
            lookback = window.lookback(self._tolerances.rule(product).full_s)
            capacity_kw[is_unsold] = lookback.pick(np.fmax, abs(requested_kw))[is_unsold]
        is_blind = is_untrusted(self._column("frequency_hz")) & ~self._is_gap & follows_frequency
        found = Delivery(
            product,
            window.time_s,
            window.lasts_s,
            np.where(self._is_gap, np.nan, requested_kw),
            _total(self._given, names),
            capacity_kw,
            self._column("baseline_kw"),
            self._column("power_kw"),
            can_up,
            can_down,
            is_blind | self._is_test,
            follows_frequency,
            in_doubt=self._in_doubt,
            uncertain_kw=sharing.uncertain_kw(self._claims, names),
        )
        if self._site.plants:
            found.available_kw, found.lost_kw, found.min_lost_kw = self._weather()
        return found

    def _side(self, names: Sequence[str], sign: int) -> tuple[Array, Mask]:
        """The capacity sold in one direction, and whether all of it was there."""
        if not names:
            return np.zeros_like(self._moved_kw), np.ones(len(self._moved_kw), dtype=bool)
        sold_kw = _total(self._sold, names)
        is_there = _total(self._maintained, names) >= sold_kw - _ROUNDING_KW
        # A symmetric product that lacks only the other direction still has this one.
        if any(PRODUCTS[name].up and PRODUCTS[name].down for name in names):
            baseline_kw = self._column("baseline_kw")
            edges_kw = [sign * (self._column(end) - baseline_kw) for end in ("min_kw", "max_kw")]
            is_there |= (np.maximum(*edges_kw) >= sold_kw) & (-np.minimum(*edges_kw) < sold_kw)
        return sold_kw, is_there

    def _weather(self) -> tuple[Array, Array, Array]:
        available_kw, power_kw, setpoint_kw = (
            np.array([self._column("ders", name, field) for name in self._site.plants])
            for field in WEATHER_FIELDS
        )
        unused = (known(np.maximum(available_kw - kw, 0)) for kw in (power_kw, setpoint_kw))
        total_kw = np.where(self._is_gap, np.nan, known(available_kw).sum(axis=0))
        return total_kw, next(unused).sum(axis=0), next(unused).sum(axis=0)


def _total(by_product: dict[str, Array], names: Sequence[str]) -> Array:
    return sum((by_product[name] for name in names[1:]), by_product[names[0]])
