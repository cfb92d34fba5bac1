"""Energy for each interval and running counters: telling them apart, and the power they imply."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gateway.analysis.recordings.intervals import with_intervals
from gateway.analysis.recordings.run import Reading

_ENOUGH_CHANGES = 200
_ENOUGH_S = 3 * 86400
_MAX_RATES = 10_000
_SPREAD_S = 900
"""A counter's rise over a gap may be spread over this long, and no longer."""
_JUMP = 10
"""A counter that rises this many times faster than on a good day was replaced or misread."""


@dataclass(frozen=True, slots=True)
class Course:
    """How a column's values move."""

    rises: int
    falls: int
    resets: int
    """Falls to near zero, which are not among `falls`."""
    high_per_h: float
    span_s: float
    stays_high: bool
    """The smallest value is over half the largest."""
    drifts: bool
    """It ends far higher than it began, by the measure of its deepest fall."""

    @property
    def is_counter(self) -> bool:
        """A net counter, or one whose last digit flickers, falls often but never far."""
        only_rises = self.rises >= max(20 * self.falls, 2 * self.resets)
        creeps = self.drifts and (self.stays_high or self.span_s > 86400)
        return self.rises >= 5 and (only_rises or creeps)

    @property
    def is_level(self) -> bool:
        return self.falls > 0 and 4 * self.falls >= self.rises and not self.stays_high


def survey(rows: Iterator[Reading], index: int, sign: float) -> Course:
    """Reads only as far as it takes to tell."""
    rises = falls = resets = 0
    rates: list[float] = []
    known = ((time_s, sign * v) for time_s, values in rows if (v := values[index]) is not None)
    first_s, first = before_s, before = next(known, (0.0, 0.0))
    low, high, deepest = first, first, 0.0
    for time_s, value in known:
        if value > before:
            rises, high = rises + 1, max(high, value)
            if len(rates) < _MAX_RATES or rises % 100 == 0:
                rates.append((value - before) * 3600 / (time_s - before_s))
        elif value < before:
            is_reset = 0 <= value <= before / 10
            falls, resets = falls + (not is_reset), resets + is_reset
            low, deepest = min(low, value), max(deepest, high - value)
        before_s, before = time_s, value
        if rises + falls > _ENOUGH_CHANGES and time_s - first_s > _ENOUGH_S:
            break
    high_per_h = sorted(rates)[len(rates) * 3 // 4] if rates else math.inf
    stays_high = low > high / 2 > 0 or high < low / 2 < 0
    drifts = before - first > 3 * deepest
    return Course(rises, falls, resets, high_per_h, before_s - first_s, stays_high, drifts)


@dataclass(frozen=True, slots=True)
class Metering:
    """How a column of energy becomes power."""

    is_counter: bool
    sign: float = 1.0
    """The way in which the counter runs."""
    high_per_h: float = math.inf


def per_hour(
    rows: Iterator[Reading], meterings: Mapping[int, Metering], *, has_lengths: bool = False
) -> Iterator[Reading]:
    """Wh become W. A row gets the mean power from its time until the next row's.

    With `has_lengths`, a row's last value is the length that it states for its interval.
    """
    counters = {index: _Counter(each) for index, each in meterings.items() if each.is_counter}
    for (time_s, values), interval_s, (next_s, following) in with_intervals(rows):
        powers = list(values)
        length_s = _length_s(powers.pop(), interval_s) if has_lengths else interval_s
        for index in meterings:
            if (value := values[index]) is None or math.isnan(length_s):
                powers[index] = None
            elif index not in counters:
                powers[index] = value * 3600 / length_s
            else:
                after = following[index] if following else None
                powers[index] = counters[index].rate(value, after, next_s - time_s, interval_s)
        yield time_s, tuple(powers)


def _length_s(stated_s: float | None, step_s: float) -> float:
    """An end may be written as 00:14:59 or 00:14, or lie beyond a change of the clocks."""
    if stated_s is None:
        return step_s
    is_inclusive = step_s - stated_s in (1, 60) and stated_s > step_s / 2
    return step_s if is_inclusive or stated_s - step_s == 3600 else stated_s


class _Counter:
    """Across a reset, a roll-over, a jump or a long gap, the power is unknown."""

    def __init__(self, metering: Metering) -> None:
        self._sign, self._max_per_h = metering.sign, _JUMP * metering.high_per_h
        self._fell_from = math.inf

    def rate(
        self, value: float, after: float | None, step_s: float, usual_s: float
    ) -> float | None:
        if after is None:
            return None
        rise = self._sign * (after - value)
        if rise == 0:
            return 0.0
        rate = rise * 3600 / step_s
        # A net meter creeps back as the site draws power, where a reset loses most of the count.
        is_reset = rise < 0 and (-rate > self._max_per_h / _JUMP or -rise > abs(value) / 10)
        # A logger that cannot reach its meter writes 0, and later the old count again.
        returns = self._sign * after >= self._fell_from
        self._fell_from = self._sign * value if is_reset else math.inf
        is_gap = step_s > max(1.5 * usual_s, _SPREAD_S)
        return (
            None if is_reset or returns or is_gap or rate > self._max_per_h else self._sign * rate
        )
