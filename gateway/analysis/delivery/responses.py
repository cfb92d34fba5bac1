"""How soon a change of the request was reached, and how closely a steady one was held."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.analysis.delivery.corridor import ROUNDING, Corridor, widened
from gateway.analysis.delivery.rules import Rule, Tolerances
from gateway.analysis.delivery.series import Delivery, Mask, held

HISTOGRAM_PCT = (-20, -10, -5, -2, -1, 1, 2, 5, 10, 20)
"""The bins' edges, in percent of capacity. The first and the last bin are open."""


@dataclass(slots=True)
class _Change:
    at_s: float
    sign: float
    goals_kw: tuple[float, float]
    """The request within the meter's accuracy, and the near edge of the corridor around it."""
    is_needed: bool
    """Not where the power had a head start, as when a request that it never met is released."""
    was_inside: bool
    """Whether the power was past that edge before."""
    is_behind: bool = False
    took_s: float | None = None
    entered_s: float | None = None
    watched_s: float = 0.0

    def watch(self, delivery: Delivery, failed: Mask, first: int, stop: int, full_s: float) -> None:
        if self.took_s is not None or stop <= first:
            return
        ages_s, given_kw = delivery.time_s[first:stop] - self.at_s, delivery.given_kw[first:stop]
        is_reached, is_inside = (self.sign * (given_kw - kw) >= 0 for kw in self.goals_kw)
        self.watched_s, is_due = float(ages_s[-1]), ages_s <= full_s
        if self.entered_s is None and is_inside.any():
            self.entered_s = float(ages_s[is_inside.argmax()])
        if is_reached.any():
            self.took_s = float(ages_s[is_reached.argmax()])
            is_due &= ages_s < self.took_s
        self.is_behind |= bool((failed[first:stop] & is_due).any())


class ActivationTimes:
    """A single change has no other within the full activation time of it.

    It is in time if it arrives within that time, and stays inside the corridor on its way. A power
    that settles beside the request, but inside the corridor, arrived when it came that near.
    """

    def __init__(self, rule: Rule, tolerances: Tolerances) -> None:
        self._rule, self._full_s, self._tolerances = rule, rule.full_s, tolerances
        self._last_kw, self._moved_s = math.nan, -math.inf
        self._given_kw = math.nan
        self._open: _Change | None = None
        self._reached = self._in_time = self._never = 0
        self._min_s, self._max_s = math.inf, -math.inf

    def add(self, delivery: Delivery, failed: Mask) -> None:
        time_s, requested_kw = delivery.time_s, delivery.requested_kw
        given_kw = held(delivery.given_kw)
        known = np.flatnonzero(~np.isnan(requested_kw))
        steps_kw = np.diff(requested_kw.take(known), prepend=np.float32(self._last_kw))
        moves = np.flatnonzero(abs(steps_kw) > 0)
        rows = known.take(moves)
        moved_s = time_s.take(rows)
        if self._open:
            stop = rows[0] if len(rows) else len(time_s)
            self._open.watch(delivery, failed, 0, stop, self._full_s)
            if len(rows) and moved_s[0] - self._open.at_s < self._full_s:
                self._open = None
            elif len(rows):
                self._close()
        is_rested = np.diff(moved_s, prepend=self._moved_s, append=np.inf) >= self._full_s
        for index in np.flatnonzero(is_rested[:-1] & is_rested[1:]):
            row, step_kw = rows[index], float(steps_kw[moves[index]])
            capacity_kw = float(delivery.capacity_kw[row])
            if capacity_kw and abs(step_kw) > self._tolerances.absolute * capacity_kw:
                before_kw = float(given_kw[row - 1]) if row else math.nan
                before_kw = self._given_kw if math.isnan(before_kw) else before_kw
                self._open = self._change(delivery, row, step_kw, before_kw)
                is_last = index == len(rows) - 1
                stop = len(time_s) if is_last else rows[index + 1]
                self._open.watch(delivery, failed, row, stop, self._full_s)
                if not is_last:
                    self._close()
        self._last_kw = float(requested_kw[known[-1]]) if len(known) else self._last_kw
        self._given_kw = self._given_kw if np.isnan(given_kw[-1]) else float(given_kw[-1])
        self._moved_s = float(moved_s[-1]) if len(rows) else self._moved_s

    def _change(self, delivery: Delivery, row: int, step_kw: float, before_kw: float) -> _Change:
        to_kw, sign = float(delivery.requested_kw[row]), math.copysign(1, step_kw)
        from_kw, capacity_kw = to_kw - step_kw, float(delivery.capacity_kw[row])
        accuracy_kw = (self._tolerances.meter + ROUNDING) * capacity_kw
        slack_kw = (self._tolerances.absolute + ROUNDING) * capacity_kw, accuracy_kw
        edge_kw = -sign * float(widened(self._rule, -sign * to_kw, *slack_kw))
        is_ahead = sign * (before_kw - from_kw) > abs(step_kw) / 2
        if sign * from_kw < 0:  # A release.
            is_ahead |= sign * before_kw > float(widened(self._rule, sign * from_kw, *slack_kw))
        return _Change(
            float(delivery.time_s[row]),
            sign,
            (to_kw - sign * accuracy_kw, edge_kw),
            is_needed=not is_ahead,
            was_inside=sign * (before_kw - edge_kw) >= 0,
        )

    def _close(self) -> None:
        change, self._open = self._open, None
        if change is None or (change.took_s is None and change.watched_s < self._full_s):
            return
        took_s, is_needed = change.took_s, change.is_needed
        if not change.is_behind and (took_s is None or took_s > self._full_s):
            took_s = took_s if change.entered_s is None else change.entered_s
            is_needed &= not change.was_inside
        if took_s is None:
            self._never += 1
            return
        is_in_time = took_s <= self._full_s and not change.is_behind
        if is_needed or not is_in_time:
            self._reached += 1
            self._in_time += is_in_time
            self._min_s, self._max_s = min(self._min_s, took_s), max(self._max_s, took_s)

    def figures(self) -> dict[str, Any]:
        self._close()
        count = self._reached + self._never
        return {
            "changes": count,
            "never_reached": self._never,
            "least_s": self._min_s if self._reached else None,
            "greatest_s": self._max_s if self._reached else None,
            "within_time_pct": 100 * self._in_time / count if count else None,
        }


class Deviation:
    """Constant means within the meter's accuracy, since a real frequency never stands still."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        self._seconds = np.zeros(len(HISTOGRAM_PCT) + 1)
        self._max_kw: float | None = None
        self._max_pct: float | None = None

    def add(self, delivery: Delivery, band: Corridor, among: Mask) -> None:
        max_spread_kw = (self._tolerances.meter + ROUNDING) * delivery.capacity_kw
        steady = among & (band.spread_kw <= max_spread_kw)
        if not steady.any():
            return
        requested_kw, capacity_kw = delivery.requested_kw[steady], delivery.capacity_kw[steady]
        off_kw = delivery.given_kw[steady] - requested_kw
        bins = np.searchsorted(HISTOGRAM_PCT, 100 * off_kw / capacity_kw, "right")
        self._seconds += np.bincount(bins, delivery.lasts_s[steady], len(self._seconds))
        self._max_kw = max(self._max_kw or 0.0, float(abs(off_kw).max()))
        if (is_large := abs(requested_kw) > self._tolerances.absolute * capacity_kw).any():
            relative = float(abs(off_kw[is_large] / requested_kw[is_large]).max())
            self._max_pct = max(self._max_pct or 0.0, 100 * relative)

    def figures(self) -> dict[str, Any]:
        return {
            "steady_s": float(self._seconds.sum()),
            "greatest_kw": self._max_kw,
            "greatest_pct": self._max_pct,
            "histogram_edges_pct": list(HISTOGRAM_PCT),
            "histogram_s": self._seconds.tolist(),
        }
