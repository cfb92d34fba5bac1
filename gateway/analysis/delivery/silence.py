"""Finds a plant that gives nothing, which the channel alone excuses if requests are brief."""

from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.series import Array, Delivery, Lookback, known


class Slowest(NamedTuple):
    """A dead time and a first-order lag, together slower than any plant that meets the rule."""

    wait_s: float
    lag_s: float


_SLOWEST = {
    "fcr_d": Slowest(7.5, 5.0),
    "fcr": Slowest(30.0, 60.0),
    "ffr": Slowest(2.0, 2.0),
    "mfrr": Slowest(900.0, 900.0),
}
"""aFRR is not here, as its channel closes from the time at which it must have begun."""


def overdue(
    delivery: Delivery, lookback: Lookback, nothing_kw: Array, tolerance_kw: Array
) -> Array | None:
    """The request's sign where even the slowest plant would have moved by now, and this has not."""
    slowest = next((v for name, v in _SLOWEST.items() if delivery.product.startswith(name)), None)
    if slowest is None:
        return None
    time_s, requested_kw = delivery.time_s, delivery.requested_kw
    # A product's share of the power is inferred, so the meter must show nothing either.
    moved_kw = np.maximum(abs(delivery.given_kw), abs(delivery.power_kw - delivery.baseline_kw))
    is_still = moved_kw <= nothing_kw
    excess_kw = abs(requested_kw) - (nothing_kw + tolerance_kw)
    unmet = np.flatnonzero(is_still & (excess_kw > 0))
    if not len(unmet):
        return None
    moves = np.cumsum(~is_still)
    due = np.searchsorted(time_s, time_s[unmet] + slowest.wait_s - 1e-4)
    if not (moves.take(due, mode="clip") == moves[unmet]).any():
        return None
    asked_kw = known(np.copysign(np.maximum(excess_kw, 0), requested_kw))
    areas_kws = asked_kw * delivery.lasts_s
    low_kws, high_kws = lookback.range(np.cumsum(areas_kws) - areas_kws)
    # This area takes the lag from one edge of "nothing" across the other.
    is_owed = high_kws - low_kws > 2 * nothing_kw * slowest.lag_s + 1e-6
    is_owed &= lookback.pick(np.fmax, ~is_still) == 0
    then = np.searchsorted(time_s, time_s - (slowest.wait_s - 1e-4), "right") - 1
    is_overdue = (then >= 0) & is_owed[then] & (moves[then] == moves)
    signs: Array = np.sign(asked_kw[then]) * is_overdue
    return signs
