"""Each DER's operational reliability, and its earnings under price control."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gateway.analysis.delivery.series import Array, known

QUARTER_S = 900
_FIELDS = ("up_kw", "down_kw", "power_kw", "price_per_kwh")

Offers = Callable[[str, float, float], Sequence[tuple[float, float, float, float]]]
"""A DER's firm offers within a period: start, end, upwards and downwards."""


def reliability(had_kw: Sequence[float], offer_kw: Sequence[float]) -> float | None:
    """The lesser capacity over the lesser forecast, of the directions that were offered."""
    offered = [side for side, kw in enumerate(offer_kw) if kw > 0]
    if not offered:
        return None
    return min(had_kw[side] for side in offered) / min(offer_kw[side] for side in offered)


class Assets:
    """Sums by the quarter-hour."""

    def __init__(self, names: Sequence[str]) -> None:
        self.fields = [("ders", name, field) for name in names for field in _FIELDS]
        self._names = names
        self._kws: dict[int, Array] = defaultdict(lambda: np.zeros((len(names), 2)))
        self._earnings, self._priced = np.zeros(len(names)), np.zeros(len(names), dtype=bool)
        self._first_s, self._last_s = np.inf, -np.inf

    def tally(self, time_s: Array, lasts_s: Array, values: Array) -> None:
        """`values` has a row for each of `fields`."""
        by_der = values.reshape(len(self._names), len(_FIELDS), len(time_s))
        self._first_s, self._last_s = min(self._first_s, time_s[0]), time_s[-1] + lasts_s[-1]
        if (priced := (~np.isnan(by_der[:, 3])).any(axis=1)).any():
            self._earnings += (known(by_der[:, 2] * by_der[:, 3]) * lasts_s).sum(axis=1) / 3600
            self._priced |= priced
        quarters = np.floor(time_s / QUARTER_S)
        firsts = np.flatnonzero(np.diff(quarters, prepend=-np.inf))
        sums = np.add.reduceat(known(by_der[:, :2]) * lasts_s, firsts, axis=2)
        for quarter, kws in zip(quarters[firsts], sums.transpose(2, 0, 1), strict=True):
            self._kws[int(quarter)] += kws

    def figures(self, offers: Offers) -> dict[str, dict[str, Any]]:
        found = {}
        for index, name in enumerate(self._names):
            periods = offers(name, self._first_s, self._last_s) if self._kws else []
            ratios = [ratio for each in periods if (ratio := self._ratio(index, *each)) is not None]
            found[name] = {
                "reliability_pct": 100 * float(np.minimum(ratios, 1).mean()) if ratios else None,
                "least_reliability_pct": 100 * min(ratios) if ratios else None,
                "forecast_periods": len(ratios),
                "earnings": float(self._earnings[index]) if self._priced[index] else None,
            }
        return found

    def _ratio(self, index: int, start_s: float, end_s: float, *offer_kw: float) -> float | None:
        span_s = min(end_s, self._last_s) - max(start_s, self._first_s)
        if span_s <= 0:
            return None
        quarters = range(int(start_s // QUARTER_S), int(-(-end_s // QUARTER_S)))
        had_kw = np.sum([self._kws[each][index] for each in quarters], axis=0) / span_s
        return reliability(had_kw.tolist(), offer_kw)
