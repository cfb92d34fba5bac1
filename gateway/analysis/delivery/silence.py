"""Finds a plant that is late in ways that the channel alone excuses."""

from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.rules import FCR_D_ENERGY_S, FCR_D_S, fcr_d_due
from gateway.analysis.delivery.series import Array, Delivery, Mask, held, known
from gateway.analysis.delivery.timeline import Window


class Slowest(NamedTuple):
    """A dead time and a first-order lag, together slower than any plant that meets the rule."""

    wait_s: float
    lag_s: float
    span_s: float
    """The time over which requests add up."""


_SLOWEST = {
    "fcr_d": Slowest(7.5, 5.0, 30.0),
    "fcr": Slowest(30.0, 60.0, 30.0),
    "ffr": Slowest(2.0, 2.0, 2.0),
    "mfrr": Slowest(900.0, 900.0, 900.0),
}
"""aFRR is not here, as its channel closes from the time at which it must have begun."""


def _slowest(product: str) -> Slowest | None:
    return next((each for name, each in _SLOWEST.items() if product.startswith(name)), None)


def _as_last_seen(delivery: Delivery, values: Array) -> Array:
    """Request and power are held together, so that a blank in one does not part them."""
    is_missing = delivery.is_missing
    return held(np.where(is_missing, np.nan, values)) if is_missing.any() else values


def _is_still(delivery: Delivery, nothing_kw: Array) -> Mask:
    """A product's share of the power is inferred, so the meter must show nothing either."""
    moved_kw = np.maximum(abs(delivery.given_kw), abs(delivery.power_kw - delivery.baseline_kw))
    return _as_last_seen(delivery, moved_kw) <= nothing_kw


def overdue(
    delivery: Delivery, window: Window, nothing_kw: Array, tolerance_kw: Array
) -> Array | None:
    """The request's sign where even the slowest plant would have moved by now, and this has not."""
    if (slowest := _slowest(delivery.product)) is None:
        return None
    time_s, requested_kw = delivery.time_s, _as_last_seen(delivery, delivery.requested_kw)
    is_still = _is_still(delivery, nothing_kw)
    excess_kw = abs(requested_kw) - (nothing_kw + tolerance_kw)
    unmet = np.flatnonzero(is_still & (excess_kw > 0))
    if not len(unmet):
        return None
    moves = np.cumsum(~is_still)
    due = np.searchsorted(time_s, time_s[unmet] + slowest.wait_s - 1e-4)
    if not (moves.take(due, mode="clip") == moves[unmet]).any():
        return None
    asked_kw = known(np.copysign(np.maximum(excess_kw, 0), requested_kw))
    lookback = window.lookback(slowest.span_s)
    areas_kws = asked_kw * delivery.lasts_s
    low_kws, high_kws = lookback.range(np.cumsum(areas_kws) - areas_kws)
    # This area takes the lag from one edge of "nothing" across the other.
    is_owed = high_kws - low_kws > 2 * nothing_kw * slowest.lag_s + 1e-6
    is_owed &= lookback.pick(np.fmax, ~is_still) == 0
    then = np.searchsorted(time_s, time_s - (slowest.wait_s - 1e-4), "right") - 1
    is_overdue = (then >= 0) & is_owed[then] & (moves[then] == moves)
    signs: Array = np.sign(asked_kw[then]) * is_overdue
    return signs


def silent_after_gap(delivery: Delivery, window: Window, nothing_kw: Array) -> Mask:
    """Where the plant gives nothing, and a request that a gap hides could have been overdue."""
    if (slowest := _slowest(delivery.product)) is None:
        return np.zeros(len(window.time_s), bool)
    has_gap = window.lookback(slowest.wait_s + slowest.span_s).pick(np.fmax, delivery.is_missing)
    found: Mask = np.logical_and(has_gap, _is_still(delivery, nothing_kw))
    return found


def lacks_energy(delivery: Delivery, window: Window, accuracy_kw: Array) -> Mask:
    """Where FCR-D's first 7.5 s have just ended with less than 3.2 s of its request."""
    found = np.zeros(len(window.time_s), bool)
    if not (delivery.product.startswith("fcr_d") and known(delivery.requested_kw).any()):
        return found
    due_kw, is_onset = fcr_d_due(window, delivery.requested_kw)
    is_onset &= ~window.lookback(FCR_D_S).pick(np.fmax, delivery.is_missing).astype(bool)
    for way in (1, -1):
        if len(rows := np.flatnonzero(is_onset & (way * due_kw > 0))):
            given_kw = known(way * delivery.given_kw + delivery.uncertain_kw) + accuracy_kw
            # The power may have risen just after a row.
            given_kw = np.maximum(given_kw, np.append(given_kw[1:], given_kw[-1]))
            areas_kws = given_kw * window.lasts_s
            sums_kws = np.cumsum(areas_kws) - areas_kws
            before_kws = np.interp(window.time_s[rows] - FCR_D_S, window.time_s, sums_kws)
            found[rows] = sums_kws[rows] - before_kws < FCR_D_ENERGY_S * abs(due_kw[rows])
    return found
