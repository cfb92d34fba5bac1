"""Readings as means over market periods, and the days that those periods make up."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from gateway.analysis.recordings.intervals import MAX_DAILY_INTERVAL_S

Values = NDArray[np.float64]
MAX_DAYS = 3660


@dataclass(frozen=True, slots=True)
class Periods:
    """Period number n begins at n times `step_s` in Unix time. NaN is a period with no data."""

    first: int
    step_s: int
    values: Values
    peak: float = 0.0
    """The maximum single reading, which stands for the rated power."""

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    @property
    def per_day(self) -> int:
        return 86400 // self.step_s

    def at(self, numbers: NDArray[np.intp], before: int | None = None) -> Values:
        """With `before`, nothing from that period on is seen."""
        end = self.end if before is None else min(before, self.end)
        is_known = (numbers >= self.first) & (numbers < end)
        padded = np.append(self.values, np.nan)
        return padded[np.where(is_known, numbers - self.first, -1)]


def means(rows: Iterable[tuple[float, float | None]], step_s: int) -> Periods:
    """A reading that stands for several periods, as an hourly one does, fills them all."""
    sums: dict[int, tuple[float, int]] = {}
    usual_s, peak = None, 0.0
    rows = iter(rows)
    while len(chunk := np.array(list(islice(rows, 20_000)), np.float64)):
        if usual_s is None and len(chunk) > 1:
            usual_s = float(np.median(np.diff(chunk[:, 0])))
        chunk = chunk[~np.isnan(chunk[:, 1])]
        peak = float(chunk[:, 1].max(initial=peak))
        numbers, where = np.unique(chunk[:, 0] // step_s, return_inverse=True)
        totals = np.bincount(where, np.maximum(chunk[:, 1], 0))
        for number, total, count in zip(
            numbers.astype(int), totals, np.bincount(where), strict=True
        ):
            before = sums.get(number, (0.0, 0))
            sums[number] = before[0] + total, before[1] + count
    if not sums:
        return Periods(0, step_s, np.empty(0))
    spans = min(max(1, round((usual_s or 0) / step_s)), MAX_DAILY_INTERVAL_S // step_s)
    first = max(min(sums), max(sums) - MAX_DAYS * 86400 // step_s)
    values = np.full(max(sums) - first + spans, np.nan)
    for number in sorted(each for each in sums if each >= first):
        values[number - first :][:spans] = sums[number][0] / sums[number][1]
    return Periods(int(first), step_s, values, peak)


def day_of(unix_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(unix_s, zone).date()


def numbers_of(day: date, zone: tzinfo, step_s: int) -> NDArray[np.intp]:
    start_s, end_s = (
        datetime.combine(each, time(), zone).timestamp() for each in (day, day + timedelta(days=1))
    )
    return np.arange(int(start_s // step_s), int(end_s // step_s))
