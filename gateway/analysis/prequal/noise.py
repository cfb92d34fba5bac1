"""The noise of a log's power at rest, and the bounds on its means that the log proves despite it.

Only what the meter shows at rest is averaged away. Anything more may be the plant's own.
Each judge takes the bound that is against the plant. An extreme meets its limit only if every bound
does, so the risk of a false pass is no more than one bound's.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress, groupby
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gateway.analysis.prequal.trace import STILL_HZ, Series, Trace

CONFIDENCE_PCT = 99
_PROVEN = 2.33
"""Standard errors, for that confidence."""
_CONCEIVABLE = -4.5
"""Likewise, in the plant's favour. It allows for the worst of thousands of means."""
_ACCURACY = 0.05
"""TR asks this of the meter. Greater noise may be the plant's own, so it is not averaged away."""
_BLOCK_ROWS, _MIN_BLOCK_ROWS, _MAX_BLOCKS, _MAX_LAG = 100, 15, 60, 25

Floats = NDArray[np.float64]
Window = Literal["centred", "trailing", "any"]
"""Later power cannot make up for a slow rise in a centred mean, nor for a late start in a trailing
one. Beside a jump, `any` takes the mean of the side that the value belongs to."""


@dataclass(frozen=True, slots=True)
class Band:
    """The best estimate of a series, and the margin of each of its values."""

    mid: Series
    margin: Series

    @property
    def low(self) -> Series:
        return self._moved(-1)

    @property
    def high(self) -> Series:
        return self._moved(1)

    def _moved(self, way: int) -> Series:
        pairs = zip(self.mid.values, self.margin.values, strict=True)
        return Series(self.mid.time_s, [value + way * margin for value, margin in pairs])

    def between(self, start_s: float, end_s: float) -> "Band":
        return Band(self.mid.between(start_s, end_s), self.margin.between(start_s, end_s))

    def fall(self, from_s: float, to_s: float, floor: float = -math.inf) -> float:
        margins = self.margin.at(from_s), self.margin.at(to_s)
        fallen = max(self.mid.at(from_s), floor) - max(self.mid.at(to_s), floor)
        return fallen + math.copysign(math.hypot(*margins), margins[0])

    def steepest_fall(self, span_s: float, floor: float = -math.inf) -> float:
        ends_s = (t for t in self.mid.time_s if t >= self.mid.time_s[0] + span_s - 1e-6)
        return max(self.fall(end_s - span_s, end_s, floor) for end_s in ends_s)


@dataclass(frozen=True, slots=True)
class Noise:
    share: float = 0.0
    """Its standard deviation, as a share of the capacity."""
    correlations: tuple[float, ...] = ()
    """With the next row, the one after, and so on. A slow or filtered register has them."""
    row_s: float = 1.0
    errors: float = _PROVEN
    """How many standard errors a margin is."""
    full: float = 1.0
    """The capacity, in the unit of the series that is judged."""
    zero_s: float = math.inf
    """The length of the rest whose mean is that series' zero."""
    half_span_s: float = 0.5
    """Of the longest mean that a band takes, at 10 Hz or more. A slower log's has as many rows."""

    def lenient(self) -> "Noise":
        """What fails even with these margins is the plant's fault, and not the meter's."""
        return replace(self, errors=_CONCEIVABLE)

    def brief(self) -> "Noise":
        """With means of 0.3 s, for a limit that a sound plant clears by more than their noise."""
        return replace(self, half_span_s=0.1)

    def of(self, full: float, zero_s: float = math.inf) -> "Noise":
        return replace(self, full=abs(full), zero_s=zero_s)

    def margin(self, span_s: float) -> float:
        """Of a mean over that time."""
        return self.errors * math.hypot(self.error(span_s), self.error(self.zero_s))

    def error(self, span_s: float) -> float:
        return float(self._error(np.array(max(span_s / self.row_s, 1))))

    def _error(self, rows: Floats) -> Floats:
        """The standard error of a mean of so many rows."""
        lags = enumerate(self.correlations, 1)
        alike = sum(each * np.maximum(1 - lag / rows, 0) for lag, each in lags)
        return np.asarray(self.share * self.full * np.sqrt((1 + 2 * alike) / rows))

    def band(self, series: Series, window: Window = "centred") -> Band:
        """Means of 1.1 s or 11 rows, and briefer ones where the power moves by more than noise."""
        if not self.share:
            return Band(series, Series(series.time_s, [0.0] * len(series.values)))
        values = np.array(series.values)
        half = round(self.half_span_s / min(self.row_s, 0.1)) if self.share <= _ACCURACY else 0
        mid, error = self._fit(values, half, *((2, 0) if window == "trailing" else (1, 1)))
        if window == "any":
            step = _means(values, 0, 2 * half)[0] - _means(values, 2 * half, 0)[0]
            is_jump = abs(step) > 6 * self._error(np.array(2.0 * half + 1))
            for sides in ((2, 0), (0, 2)):
                side, side_error = self._fit(values, half, *sides)
                is_better = is_jump & (side_error < 0.9 * error)
                mid, error = np.where(is_better, side, mid), np.where(is_better, side_error, error)
        is_own = self._scatters(values)
        mid, error = np.where(is_own, values, mid), np.where(is_own, self.error(0), error)
        margin = self.errors * np.hypot(error, self.error(self.zero_s))
        return Band(Series(series.time_s, mid.tolist()), Series(series.time_s, margin.tolist()))

    def _fit(self, values: Floats, half: int, before: int, after: int) -> tuple[Floats, Floats]:
        """A mean gives way to any briefer one, down to one row, that noise cannot explain."""
        by_chance = math.sqrt(2 * math.log(len(values))) + 0.9  # Once in some 50 series.
        mid, rows = _means(values, before * half, after * half)
        error = self._error(rows)
        while half:
            half //= 2
            mean, brief_rows = _means(values, before * half, after * half)
            mean_error = self._error(brief_rows)
            apart = np.sqrt(np.maximum(mean_error**2 - error**2, (error / 2) ** 2))
            stands_out = abs(mean - mid) > by_chance * apart
            mid, error = np.where(stands_out, mean, mid), np.where(stands_out, mean_error, error)
        return mid, error

    def _scatters(self, values: Floats) -> NDArray[np.bool_]:
        """The stretches that swing or chop by more than at rest. A step or a ramp does neither."""
        course = np.median(sliding_window_view(np.pad(values, 5, "edge"), 11), axis=1)
        # Capped, so that one spike does not mark a whole stretch.
        squares = np.minimum(((values - course) / self.error(0)) ** 2, 6.25)
        variance = 2 + 4 * sum(each**2 for each in self.correlations)
        found = np.zeros(len(values), dtype=bool)
        for half in (25, 150):
            mean, rows = _means(squares, half, half)
            is_over = mean > 1 + 4 * np.sqrt(variance / rows)
            found |= _means(is_over.astype(np.float64), half, half)[0] > 0
        return found

    def time_to_pass(self, series: Series, level: float) -> float | None:
        """When it had surely risen to `level`, and stayed there until it was clear of the noise."""
        clear = level + 3.5 * self.error(max(1, 11 * self.row_s))
        low, since_s = self.band(series, "trailing").low, None
        for time_s, value in zip(low.time_s, low.values, strict=True):
            if value < level:
                since_s = None
                continue
            since_s = time_s if since_s is None else since_s
            if value >= clear and (not self.share or low.mean(time_s, time_s + 1) >= clear):
                return since_s - low.time_s[0]
        return None


def _means(values: Floats, before: int, after: int) -> tuple[Floats, Floats]:
    """The mean around each value, and how many rows it has."""
    rows, sums = np.arange(len(values)), np.concatenate(([0.0], np.cumsum(values)))
    first, end = np.maximum(rows - before, 0), np.minimum(rows + after + 1, len(values))
    size = (end - first).astype(np.float64)
    return (sums[end] - sums[first]) / size, size


def noise_of(trace: Trace, capacity_kw: float) -> Noise:
    """Zero unless most of the rest is noisy. Blocks with a step or a bend in them are left out."""
    blocks = _resting_blocks(trace, capacity_kw)
    noisy = [block for block in blocks if _turns(block) >= 3]
    if 2 * len(noisy) <= len(blocks):
        return Noise()
    each = np.array([_covariances(block) for block in noisy])
    is_calm = each[:, 0] <= 3 * np.quantile(each[:, 0], 0.25, method="lower")
    covariances = np.median(each[is_calm], axis=0)
    if (share := math.sqrt(covariances[0]) / capacity_kw) < 1e-6:
        return Noise()
    ratios = covariances[1:] / covariances[0]
    correlations = ratios[np.cumprod(ratios > 0.05) > 0]
    # Student's t, to first order: an estimate from few values may be too low.
    values = sum(map(len, compress(noisy, is_calm))) / (1 + 2 * correlations.sum())
    errors = _PROVEN * (1 + (_PROVEN**2 + 1) / (4 * float(values)))
    return Noise(share, tuple(correlations.tolist()), _row_s(trace), errors)


def _row_s(trace: Trace) -> float:
    return (trace.time_s[-1] - trace.time_s[0]) / (len(trace.time_s) - 1) or 1.0


def _resting_blocks(trace: Trace, capacity_kw: float) -> list[Floats]:
    """The signal is as at the start, and the power has come back too."""
    blocks: list[Floats] = []
    rows = zip(trace.signal, trace.power_kw, strict=True)
    for is_still, run in groupby(rows, lambda row: abs(row[0] - trace.signal[0]) <= STILL_HZ):
        if is_still and len(power_kw := np.array([kw for _, kw in run])) >= _MIN_BLOCK_ROWS:
            blocks += np.array_split(power_kw, max(len(power_kw) // _BLOCK_ROWS, 1))
    rest_kw = np.median(trace.power_kw[:_MIN_BLOCK_ROWS])
    blocks = [block for block in blocks if abs(block.mean() - rest_kw) < 0.1 * capacity_kw]
    return blocks[:: 1 + len(blocks) // _MAX_BLOCKS]


def _turns(block: Floats) -> int:
    """A power that only settles or ramps has none."""
    changes = np.diff(block)
    return int(np.count_nonzero(np.diff(np.sign(changes[changes != 0]))))


def _covariances(block: Floats) -> Floats:
    """About the block's trend, at each lag. What the trend takes of the noise is put back."""
    count, rows = len(block), np.arange(len(block))
    left = block - np.polyval(np.polyfit(rows, block, 1), rows)
    found = np.correlate(np.pad(left, (0, _MAX_LAG)), left) / count
    alike = found[1:][np.cumprod(found[1:] > 0) > 0].sum()
    return np.asarray(found + 2 * (found[0] + 2 * alike) / count)
