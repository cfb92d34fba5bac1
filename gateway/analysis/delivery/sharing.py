"""One meter measures all products together. This says which product a difference is due to."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from gateway.analysis.delivery.series import Array, Mask, known
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.droops import DROOPS, Droop
from gateway.control.products import PRODUCTS

_DROOPS = {**DROOPS, "ffr": Droop(0.299, 0.001, is_down=False)}
"""FFR is a step, at its highest trigger level at the earliest."""
_TINY_KW = 1e-6
BASELINE_S = 2.0
"""The time that the power has for following a change of the baseline."""


@dataclass(frozen=True, slots=True)
class Claim:
    """What one product asked of the DERs."""

    activation_kw: Array
    range_kw: tuple[Array, Array]
    """Where a response that is in time may still be."""
    sold_kw: Array
    lacking_kw: Array
    """The capacity that the gateway knew to be missing."""


def baseline_room_kw(window: Window, baseline_kw: Array) -> tuple[Array, Array]:
    low_kw, high_kw = window.lookback(BASELINE_S).range(baseline_kw)
    return low_kw - baseline_kw, high_kw - baseline_kw


def given_kw(
    claims: Mapping[str, Claim], moved_kw: Array, room_kw: tuple[Array, Array]
) -> dict[str, Array]:
    """Shares out `moved_kw`, the power less the baseline. What differs from all that was asked is

    1. a response on its way, as far as the baseline's and the products' ranges explain it;
    2. a lack in the products that it is short of: first those known to lack capacity;
    3. an excess of the products that it goes beyond, or else of the others that are activated;
    4. with nothing activated, an error of every product.
    """
    if not claims:
        return {}
    asked = np.array([each.activation_kw for each in claims.values()])
    error = moved_kw - asked.sum(axis=0)
    error -= np.clip(error, *room_kw)
    way, left = np.sign(error), abs(error)
    # From here on, positive is the way of the error.
    given = asked * way

    def share(rooms: Array) -> None:
        nonlocal given, left
        total = rooms.sum(axis=0)
        taken = np.minimum(left, total)
        given += rooms * (taken / np.maximum(total, _TINY_KW))
        left -= taken

    ranges = [each.range_kw for each in claims.values()]
    rooms = np.array([np.maximum(low * way, high * way) for low, high in ranges]) - given
    # aFRR's channel closes within its range, so another's lag could push it out of its corridor.
    is_afrr = np.array([[PRODUCTS[name].signal == "afrr"] for name in claims])
    for tier in (~is_afrr, is_afrr) if is_afrr.any() else (True,):
        share(rooms * tier)
    if (left > 0).any():
        lacking = np.array([each.lacking_kw for each in claims.values()])
        share(np.minimum(np.maximum(-given, 0), lacking))
        share(np.maximum(-given, 0))
        beyond = np.maximum(asked * way, 0)
        weights = np.where(beyond.any(axis=0), beyond, abs(asked))
        total = weights.sum(axis=0)
        given += left * (weights / np.maximum(total, _TINY_KW) + (total == 0))
    return dict(zip(claims, np.where(error == 0, asked, given * way), strict=True))


def uncertain_kw(claims: Mapping[str, Claim], own: Collection[str]) -> Array | float:
    """How much of a difference could as well be the other products' responses on their way."""
    ranges = [each.range_kw for name, each in claims.items() if name not in own]
    return sum((high_kw - low_kw for low_kw, high_kw in ranges), 0.0)


def inferred_cuts_kw(
    shortfall_kw: Array,
    frequency_hz: Array,
    products: Mapping[str, tuple[Array, Array, Mask]],
) -> dict[str, Array]:
    """For a sample that gives only the site's shortfall, whose activation the limits cut.

    `products` has the capacity sold, the activation, and whether capacity was lacking. Control cuts
    from the end of its table, and goes on to a product only when all later ones are at zero.
    """
    way, left_kw = np.sign(shortfall_kw), abs(shortfall_kw)
    deviation_hz = known(np.where(frequency_hz > 55, 60, 50) - frequency_hz) * way
    found, last_resort = {}, []
    for name in reversed([name for name in PRODUCTS if name in products]):
        sold_kw, activation_kw, is_lacking = products[name]
        is_its_way = np.where(way > 0, PRODUCTS[name].up, PRODUCTS[name].down)
        if droop := _DROOPS.get(name):
            shares = np.clip((deviation_hz - droop.start_hz) / droop.band_hz, 0, 1)
            due_kw = sold_kw * shares.astype(np.float32)
        else:
            due_kw = sold_kw * is_lacking
            last_resort.append((name, is_its_way))
        cut_kw = np.where(
            activation_kw * way > 0, left_kw, np.minimum(left_kw, due_kw * is_its_way)
        )
        found[name], left_kw = cut_kw * way, left_kw - cut_kw
    for name, is_its_way in last_resort:
        # Less than that is the rounding of the frequency.
        cut_kw = left_kw * (is_its_way & (left_kw > 0.05 * abs(shortfall_kw)))
        found[name], left_kw = found[name] + cut_kw * way, left_kw - cut_kw
    return found
