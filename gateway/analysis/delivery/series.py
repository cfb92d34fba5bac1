"""What was requested and delivered, as arrays. A row lasts until the next; NaN is missing."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from gateway.frequency.source import PLAUSIBLE_HZ

MAX_SIZE = 1e12
"""Larger values are cut to this, so that their products fit single precision."""

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Block = tuple[Array, Array]
"""Times, and values as `[column, row]`."""
Progress = Callable[[int], None]


@dataclass(slots=True)
class Delivery:
    """One product, over a part of the period."""

    product: str
    time_s: Array
    lasts_s: Array
    requested_kw: Array
    given_kw: Array
    """Both are changes from the baseline."""
    capacity_kw: Array
    baseline_kw: Array
    power_kw: Array
    can_up: Mask | None = None
    can_down: Mask | None = None
    is_blind: Mask | None = None
    """Where the site did not follow the grid, so that nobody knows what was due."""
    is_sampled: bool = False
    """Whether the request also moved between the rows, as it does with the frequency."""
    available_kw: Array | None = None
    lost_kw: Array | None = None
    min_lost_kw: Array | None = None
    in_doubt: Mask | None = None
    """Where the power may be answering a request from before the data began or resumed."""
    uncertain_kw: Array | float = 0.0
    """How far `given_kw` may be off, as other products' responses were on their way too."""

    @property
    def is_missing(self) -> Mask:
        missing: Mask = np.isnan(self.requested_kw) | np.isnan(self.given_kw)
        return missing

    def part(self, rows: slice | np.ndarray, time_s: Array, lasts_s: Array) -> "Delivery":
        """Those rows at these times, with no request where it is not known."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        found = replace(self, **{k: v[rows] for k, v in values.items() if hasattr(v, "ndim")})
        found.time_s, found.lasts_s = time_s, lasts_s
        if found.is_blind is not None:
            found.requested_kw = np.where(found.is_blind, np.nan, found.requested_kw)
        return found

    def kwh(self, power_kw: Array) -> float:
        return float((known(power_kw) * self.lasts_s).sum()) / 3600


def known(values: Array) -> Array:
    """With 0 for a missing value."""
    is_missing = np.isnan(values)
    return np.where(is_missing, 0, values) if is_missing.any() else values


def held(values: Array) -> Array:
    """With the last known value in place of a missing one."""
    if not (is_missing := np.isnan(values)).any():
        return values
    return values[np.maximum.accumulate(np.where(is_missing, 0, np.arange(len(values))))]


def is_untrusted(frequency_hz: Array) -> Mask:
    """Missing, or that of no grid."""
    found: Mask = ~(np.minimum(abs(frequency_hz - 50), abs(frequency_hz - 60)) <= PLAUSIBLE_HZ)
    return found


class Lookback:
    """For each row, the rows that were in force from `span_s` ago until then."""

    def __init__(self, time_s: Array, span_s: float) -> None:
        # Most rows look back over as many rows as the middle one, and those need no search.
        since_s, size = time_s - (span_s - 1e-4), len(time_s)
        back = max(size // 2 + 1 - int(np.searchsorted(time_s, since_s[size // 2], "right")), 1)
        self._back, is_usual = back, np.zeros(size, bool)
        is_usual[back:] = (time_s[:-back] <= since_s[back:]) & (
            since_s[back:] < time_s[1 : size + 1 - back]
        )
        self._others = rows = np.flatnonzero(~is_usual)
        first = np.maximum(np.searchsorted(time_s, since_s[rows], "right") - 1, 0)
        # Doubling: at level k a place covers 2**k rows, and two such runs cover up to twice that.
        levels = np.frexp(rows - first + 1)[1].astype(np.intp) - 1
        self._level = (back + 1).bit_length() - 1 if len(rows) < size else 0
        self._shape = max(int(levels.max()), self._level) + 1, size
        self._places = levels * size + first, levels * size + rows + 1 - (1 << levels)

    def pick(self, pick: np.ufunc, values: Array | Mask) -> Array:
        """`pick` is np.fmin or np.fmax."""
        table, size = np.empty(self._shape, values.dtype), len(values)
        table[0] = values
        for level in range(1, len(table)):
            half, end = 1 << (level - 1), size + 1 - (1 << level)
            pick(table[level - 1, :end], table[level - 1, half : half + end], table[level, :end])
        found: Array = np.empty(size, table.dtype)
        if self._level:
            runs = table[self._level, : size + 1 - (1 << self._level)]
            pick(runs[: size - self._back], runs[self._back - size :], found[self._back :])
        found[self._others] = pick(*map(table.take, self._places))
        return found

    def range(self, values: Array) -> tuple[Array, Array]:
        if (values == values[0]).all():
            return values, values
        return self.pick(np.fmin, values), self.pick(np.fmax, values)
