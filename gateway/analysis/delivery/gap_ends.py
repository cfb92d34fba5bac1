"""What was requested at the ends of each gap, which tells the direction that it may hide."""

import numpy as np

from gateway.analysis.delivery.series import Array, Delivery, held

UP, DOWN, ZERO = 1, 2, 4
"""Directions, as bits."""


def _ways(requested_kw: Array, tolerance_kw: Array) -> Array:
    """No direction for a request that is too small to tell, and NaN for an unknown one."""
    ways = UP * (requested_kw > tolerance_kw) + DOWN * (requested_kw < -tolerance_kw)
    return np.where(np.isnan(requested_kw), np.nan, ways + ZERO * (requested_kw == 0))


class GapEnds:
    """One product's missing time, by the directions at either end, window after window."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._seconds = tolerance, np.zeros(8)
        self._last, self._open_s = 0, 0.0
        """The last known direction, and the time that has been missing since."""

    def add(self, delivery: Delivery) -> None:
        is_missing = delivery.is_missing
        is_near = is_missing.copy()
        is_near[1:] |= is_missing[:-1]
        is_near[:-1] |= is_missing[1:]
        is_near[[0, -1]] = True
        rows = np.flatnonzero(is_near)
        capacity_kw = delivery.capacity_kw[rows]
        ways = np.append(
            (self._last, np.nan), _ways(delivery.requested_kw[rows], self._tolerance * capacity_kw)
        )
        lost_s = delivery.lasts_s[rows] * (is_missing[rows] & (capacity_kw > 0))
        lost_s = np.append((0, self._open_s), lost_s)
        before, after = held(ways).astype(np.intp), held(ways[::-1])[::-1]
        is_open = np.isnan(after)
        ends = before[~is_open] | after[~is_open].astype(np.intp)
        self._seconds += np.bincount(ends, lost_s[~is_open], len(self._seconds))
        self._last, self._open_s = int(before[-1]), float(lost_s[is_open].sum())

    def seconds(self, ways: int) -> float:
        """The missing time with one of those directions at an end."""
        closed_s = float(self._seconds[np.arange(len(self._seconds)) & ways > 0].sum())
        return closed_s + self._open_s * bool(self._last & ways)
