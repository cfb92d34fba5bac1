"""The acceptance channel, and the fulfilment corridor around it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.series import Array, Delivery, known
from gateway.analysis.delivery.silence import overdue
from gateway.analysis.delivery.timeline import Window
from gateway.control.products import PRODUCTS

AFRR_REACTION_S = 30.0
_JUST_OVER = 1e-3


class Rule(NamedTuple):
    full_s: float
    over: float
    under: float


RULES = {
    "fcr": Rule(30.0, 0.2, 0.0),
    "power": Rule(30.0, 0.2, 0.0),
    "ffr": Rule(2.0, 0.2, 0.0),
    "afrr": Rule(300.0, 0.1, 0.05),
    "mfrr": Rule(900.0, 0.2, 0.0),
}


def family(product: str) -> str:
    return product.partition("_")[0]


def memory_s(products: Iterable[str]) -> float:
    """How far back a corridor looks: to a request that is due, and to what led up to that."""
    return 2 * max((RULES[family(name)].full_s for name in products), default=0.0)


def members(product: str) -> list[str]:
    """`afrr` stands for both its directions, as `mfrr` and `fcr_d` do, and `fcr` for all FCR."""
    return [name for name in PRODUCTS if name == product or name.startswith(f"{product}_")]


@dataclass(frozen=True, slots=True)
class Tolerances:
    """Shares of the capacity."""

    absolute: float = 0.05
    meter: float = 0.01


class Corridor(NamedTuple):
    min_kw: Array
    max_kw: Array
    """The acceptance channel."""
    lower_kw: Array
    upper_kw: Array
    spread_kw: Array
    """How far the request has moved within the full activation time."""


def unseen_kw(requested_kw: Array, max_kw: Array) -> Array:
    """Between two rows, a request may have turned a little: by as much as it moves in a row."""
    steps_kw = np.pad(known(abs(np.diff(requested_kw))), (2, 1))
    nearby_kw = np.maximum(np.maximum(steps_kw[:-2], steps_kw[1:-1]), steps_kw[2:])
    found: Array = np.minimum(nearby_kw, max_kw)
    return found


class Corridors:
    """One product's corridor, window after window."""

    def __init__(self, product: str, tolerances: Tolerances) -> None:
        self._rule, self._tolerances = RULES[family(product)], tolerances
        self._closing_kw = {1: -np.inf, -1: -np.inf} if family(product) == "afrr" else None

    def next(self, delivery: Delivery, window: Window) -> Corridor:
        """That of the window's own rows."""
        rule, own, requested_kw = self._rule, window.own, delivery.requested_kw
        min_kw, max_kw = (each[own] for each in window.lookback(rule.full_s).range(requested_kw))
        spread_kw = max_kw - min_kw
        if self._closing_kw:
            low_kw, high_kw = window.lookback(AFRR_REACTION_S).range(requested_kw)
            min_kw = -self._closed(-1, -low_kw[own], -min_kw, window.lasts_s[own])
            max_kw = self._closed(1, high_kw[own], max_kw, window.lasts_s[own])

        tolerance_kw = self._tolerances.absolute * delivery.capacity_kw
        meter_kw = self._tolerances.meter * delivery.capacity_kw
        accuracy_kw = meter_kw[own]
        if delivery.is_sampled:
            accuracy_kw = accuracy_kw + unseen_kw(requested_kw, tolerance_kw)[own]

        def widened(edge_kw: Array) -> Array:
            away = edge_kw * (1 + rule.over) + tolerance_kw[own]
            short = edge_kw * (1 - rule.under) + accuracy_kw
            return np.where(edge_kw >= 0, away, short)

        lower_kw, upper_kw = -widened(-min_kw), widened(max_kw)
        signs = overdue(delivery, window.lookback(rule.full_s), meter_kw, tolerance_kw)
        if signs is not None:
            something_kw = (meter_kw + _JUST_OVER * delivery.capacity_kw)[own]
            np.maximum(lower_kw, something_kw, out=lower_kw, where=signs[own] > 0)
            np.minimum(upper_kw, -something_kw, out=upper_kw, where=signs[own] < 0)
        return Corridor(min_kw, max_kw, lower_kw, upper_kw, spread_kw)

    def _closed(self, side: int, recent_kw: Array, widest_kw: Array, lasts_s: Array) -> Array:
        """aFRR's upper edge waits 30 s, and then closes in a line, so as to arrive at 300 s."""
        assert self._closing_kw
        closed_kw = np.cumsum(known(widest_kw - recent_kw) * lasts_s)
        closed_kw /= self._rule.full_s - AFRR_REACTION_S
        peaks_kw = np.fmax(recent_kw + closed_kw, self._closing_kw[side])
        edge_kw = np.maximum.accumulate(peaks_kw) - closed_kw
        self._closing_kw[side] = edge_kw[-1]
        found: Array = np.minimum(edge_kw.astype(np.float32), widest_kw)
        return found
