"""The fulfilment corridor around the acceptance channel."""

from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.rules import AFRR_REACTION_S, Rule, Tolerances, channel, family
from gateway.analysis.delivery.series import Array, Delivery, Mask, known
from gateway.analysis.delivery.silence import lacks_energy, overdue, silent_after_gap
from gateway.analysis.delivery.suspicion import Suspicion
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.delivery.tracking import MIN_SHARE, astray, gives_under

ROUNDING = 1e-5
_JUST_OVER = 1e-3


class Corridor(NamedTuple):
    min_kw: Array
    max_kw: Array
    """The acceptance channel."""
    lower_kw: Array
    upper_kw: Array
    spread_kw: Array
    """How far the request has moved within the full activation time."""
    is_outside: Mask
    is_late: Mask
    """Where the plant has given nothing for too long, too little energy, or not what was asked."""


def unseen_kw(requested_kw: Array, max_kw: Array) -> Array:
    """Between two rows, a request may have turned a little: by as much as it moves in a row."""
    steps_kw = np.pad(known(abs(np.diff(requested_kw))), (2, 1))
    nearby_kw = np.maximum(np.maximum(steps_kw[:-2], steps_kw[1:-1]), steps_kw[2:])
    found: Array = np.minimum(nearby_kw, max_kw)
    return found


def widened(
    rule: Rule, edge_kw: Array | float, tolerance_kw: Array | float, accuracy_kw: Array | float
) -> Array:
    """The corridor's upper edge, from the channel's."""
    away = edge_kw * (1 + rule.over) + tolerance_kw
    short = edge_kw * (1 - rule.under) + accuracy_kw
    return np.where(edge_kw >= 0, away, short)


def _undecided(delivery: Delivery, own: slice, is_outside: Mask) -> Mask:
    """The own rows, less those that have missed whatever else is found: outside, with no excuse."""
    found = np.zeros(len(delivery.time_s), bool)
    has_gap = delivery.is_missing.any() or (
        delivery.is_blind is not None and delivery.is_blind.any()
    )
    found[own] = True if has_gap else ~is_outside
    if delivery.in_doubt is not None:
        found[own] |= delivery.in_doubt[own]
    return found


class Corridors:
    """One product's corridor, window after window."""

    def __init__(self, product: str, tolerances: Tolerances) -> None:
        self._rule, self._tolerances = tolerances.rule(product), tolerances
        self._closing_kw = {1: -np.inf, -1: -np.inf} if family(product) == "afrr" else None
        self._has_begun, self._suspicion = False, Suspicion(self._rule.full_s)

    def next(self, delivery: Delivery, window: Window) -> Corridor:
        """That of the window's own rows."""
        rule, own, requested_kw = self._rule, window.own, delivery.requested_kw
        min_kw, max_kw = channel(delivery.product, rule, window, requested_kw)
        widest = (
            window.lookback(rule.full_s).range(requested_kw) if rule.stages else (min_kw, max_kw)
        )
        spread_kw = widest[1][own] - widest[0][own]
        if self._closing_kw:
            # The first window's edges have been closing throughout its lead-in.
            rows = own if self._has_begun else slice(own.stop)
            self._has_begun, lasts_s = True, window.lasts_s[rows]
            low_kw, high_kw = window.lookback(AFRR_REACTION_S).range(window.bridged(requested_kw))
            min_kw = -self._closed(-1, -low_kw[rows], -min_kw[rows], lasts_s)[-len(spread_kw) :]
            max_kw = self._closed(1, high_kw[rows], max_kw[rows], lasts_s)[-len(spread_kw) :]
        else:
            min_kw, max_kw = min_kw[own], max_kw[own]

        tolerance_kw = self._tolerances.absolute * delivery.capacity_kw
        meter_kw = self._tolerances.meter * delivery.capacity_kw
        accuracy_kw = meter_kw[own]
        if delivery.is_sampled:
            accuracy_kw = accuracy_kw + unseen_kw(requested_kw, tolerance_kw)[own]

        lower_kw = -widened(rule, -min_kw, tolerance_kw[own], accuracy_kw)
        upper_kw = widened(rule, max_kw, tolerance_kw[own], accuracy_kw)
        signs = overdue(delivery, window, meter_kw, tolerance_kw)
        is_late = lacks_energy(delivery, window, meter_kw)[own]
        if signs is not None:
            is_late |= signs[own] != 0
            something_kw = (meter_kw + _JUST_OVER * delivery.capacity_kw)[own]
            np.maximum(lower_kw, something_kw, out=lower_kw, where=signs[own] > 0)
            np.minimum(upper_kw, -something_kw, out=upper_kw, where=signs[own] < 0)
        slack_kw, given_kw = ROUNDING * delivery.capacity_kw[own], delivery.given_kw[own]
        is_outside = ~((given_kw >= lower_kw - slack_kw) & (given_kw <= upper_kw + slack_kw))
        is_asked = abs(requested_kw) > tolerance_kw
        is_short = is_asked & gives_under(delivery, MIN_SHARE)
        among = _undecided(delivery, own, is_outside)
        if self._closing_kw:  # aFRR owes nothing until a request has stood for 30 s.
            stood_s = np.where((low_kw > 0) | (high_kw < 0), window.time_s, -np.inf)
            among &= window.time_s - np.maximum.accumulate(stood_s) < rule.full_s
        is_late |= astray(
            delivery, window, rule, meter_kw, is_asked=is_asked, is_short=is_short, among=among
        )[own]
        is_suspect = self._suspicion.after_gaps(
            delivery,
            window,
            is_asked=is_asked[own],
            is_short=(is_asked & gives_under(delivery, 0.5))[own],
            is_late=is_late,
            is_outside=is_outside,
        )
        if is_suspect.any():
            is_idle = is_short | silent_after_gap(delivery, window, meter_kw)
            is_late |= is_suspect & (is_idle[own] | is_outside)
        return Corridor(min_kw, max_kw, lower_kw, upper_kw, spread_kw, is_outside, is_late)

    def _closed(self, side: int, recent_kw: Array, widest_kw: Array, lasts_s: Array) -> Array:
        assert self._closing_kw
        edge_kw = closing(self._rule, recent_kw, widest_kw, lasts_s, self._closing_kw[side])
        self._closing_kw[side] = edge_kw[-1]
        found: Array = np.minimum(edge_kw.astype(np.float32), widest_kw)
        return found


def closing(
    rule: Rule, recent_kw: Array, widest_kw: Array, lasts_s: Array, from_kw: float = -np.inf
) -> Array:
    """aFRR's upper edge waits 30 s, and then closes in a line, so as to arrive at 300 s."""
    recent_kw = np.minimum(recent_kw, widest_kw)
    steps_kw = (widest_kw - recent_kw) * lasts_s / (rule.full_s - AFRR_REACTION_S)
    if (is_lost := np.isnan(steps_kw)).any():  # In a gap it closes altogether.
        steps_kw[is_lost] = 2 * max(float(abs(known(recent_kw)).max()), from_kw)
    closed_kw = np.cumsum(steps_kw)
    edge_kw: Array = np.maximum.accumulate(np.fmax(recent_kw + closed_kw, from_kw)) - closed_kw
    return edge_kw
