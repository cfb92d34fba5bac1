"""The interval that each row stands for, and the power that energy and counters imply."""

import math
from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from gateway.analysis.recordings.energy import Course, Metering
from gateway.analysis.recordings.grid import Floats, Mask
from gateway.analysis.recordings.intervals import SAMPLE_ROWS, usual_step_s
from gateway.analysis.recordings.sifting import Block

_ENOUGH_CHANGES = 200
_ENOUGH_S = 3 * 86400
_PLAIN_RISES, _PLAIN_S = 20_000, 86400
"""So many rises over more than a day, with no fall, leave no doubt."""
_MAX_RATES = 10_000
_SPREAD_S = 900
"""A counter's rise over a gap may be spread over this long, and no longer."""
_JUMP = 10
"""A counter that rises this many times faster than on a good day was replaced or misread."""


def survey(blocks: Iterator[Block], index: int, sign: float) -> Course:
    """Reads only as far as it takes to tell."""
    rises = falls = resets = 0
    rates: list[float] = []
    first_s = first = last_s = last = low = high = deepest = 0.0
    has_begun = False
    for time_s, values in blocks:
        is_known = ~np.isnan(values[index])
        time_s, value = time_s[is_known], sign * values[index][is_known]
        if len(time_s) and not has_begun:
            has_begun, first_s, first = True, float(time_s[0]), float(value[0])
            last_s, last, low, high = first_s, first, first, first
        if not len(time_s):
            continue
        before = np.append(last, value[:-1])
        is_rise, is_fall = value > before, value < before
        is_reset = is_fall & (value >= 0) & (value <= before / 10)
        changes = rises + falls + np.cumsum(is_rise | (is_fall & ~is_reset))
        is_enough = (changes > _ENOUGH_CHANGES) & (time_s - first_s > _ENOUGH_S)
        if not (falls or resets):
            is_plain = (changes > _PLAIN_RISES) & (time_s - first_s > _PLAIN_S)
            is_enough |= is_plain & ~np.logical_or.accumulate(is_fall)
        stop = int(is_enough.argmax()) + 1 if is_enough.any() else len(value)
        value, is_fall, rising = value[:stop], is_fall[:stop], np.flatnonzero(is_rise[:stop])
        counted = rises + 1 + np.arange(len(rising))
        rows = rising[(counted <= _MAX_RATES) | (counted % 100 == 0)]
        steps_s = np.diff(time_s, prepend=last_s)[rows]
        rates += ((value[rows] - before[rows]) * 3600 / steps_s).tolist()
        highs = np.maximum(np.maximum.accumulate(value), high)
        deepest = float((highs - value).max(initial=deepest, where=is_fall))
        low, high = min(low, float(value.min())), float(highs[-1])
        rises, resets = rises + len(rising), resets + int(is_reset[:stop].sum())
        falls = int(changes[stop - 1]) - rises
        last_s, last = float(time_s[stop - 1]), float(value[-1])
        if is_enough.any():
            break
    high_per_h = sorted(rates)[len(rates) * 3 // 4] if rates else math.inf
    stays_high = low > high / 2 > 0 or high < low / 2 < 0
    drifts = last - first > 3 * deepest
    return Course(rises, falls, resets, high_per_h, last_s - first_s, stays_high, drifts)


def usual_interval(blocks: Iterator[Block]) -> tuple[float, Iterator[Block]]:
    """That of the first rows, or NaN for a lone row; and all the blocks again."""
    head: list[Block] = []
    times_s: list[float] = []
    while len(times_s) < SAMPLE_ROWS and (block := next(blocks, None)):
        head.append(block)
        times_s += block[0][:SAMPLE_ROWS].tolist()
    return usual_step_s(times_s), chain(head, blocks)


def _with_intervals(
    blocks: Iterator[Block], *, ending: bool = False
) -> Iterator[tuple[Block, Floats, Block]]:
    """Rows, the interval that each starts or ends, and the next rows.

    A step between rows is an interval if the step beside it is as long. Any other is a gap.
    """
    usual_s, blocks = usual_interval(blocks)
    if not (first := next(blocks, None)):
        return
    held = nothing = np.full(2, np.nan), np.full((len(first[1]), 2), np.nan)
    for block in chain([first], blocks, [nothing]):
        time_s, values = np.append(held[0], block[0]), np.hstack([held[1], block[1]])
        held = time_s[-4:], values[:, -4:]
        if (count := len(time_s) - 4) <= 0:
            continue
        steps_s = np.diff(time_s)
        around = [steps_s[place : place + count] for place in range(4)]
        _, behind, own, beyond = around[::-1] if ending else around
        intervals_s = own
        if not (is_usual := own == behind).all():
            is_usual = _is_close(own, behind) | _is_close(own, beyond)
        if not is_usual.all():
            rows = np.maximum.accumulate(np.arange(1, count + 1) * is_usual)
            intervals_s = np.append(usual_s, own)[rows]
        usual_s = float(intervals_s[-1])
        yield (time_s[2:-2], values[:, 2:-2]), intervals_s, (time_s[3:-1], values[:, 3:-1])


def _is_close(a_s: Floats, b_s: Floats) -> Mask:
    found: Mask = abs(a_s - b_s) <= 0.1 * np.maximum(a_s, b_s)
    return found


def stamped_at_start(blocks: Iterator[Block]) -> Iterator[Block]:
    """Moves each time from the end of its interval to the start."""
    previous_s = -math.inf
    for (time_s, values), intervals_s, _ in _with_intervals(blocks, ending=True):
        starts_s = np.maximum(time_s - intervals_s, np.append(previous_s, time_s[:-1]))
        yield np.where(intervals_s > 0, starts_s, time_s), values
        previous_s = float(time_s[-1])


def per_hour(
    blocks: Iterator[Block], meterings: Mapping[int, Metering], *, has_lengths: bool = False
) -> Iterator[Block]:
    """Wh become W. A row gets the mean power from its time until the next row's.

    With `has_lengths`, a row's last value is the length that it states for its interval.
    """
    counters = {index: _Counter(each) for index, each in meterings.items() if each.is_counter}
    for (time_s, values), intervals_s, (next_s, following) in _with_intervals(blocks):
        lengths_s = _lengths_s(values[-1], intervals_s) if has_lengths else intervals_s
        powers = values[: len(values) - has_lengths].copy()
        with np.errstate(over="ignore", invalid="ignore"):
            for index in meterings:
                if counter := counters.get(index):
                    steps_s = next_s - time_s
                    powers[index] = counter.rates(
                        values[index], following[index], steps_s, intervals_s
                    )
                else:
                    powers[index] = values[index] * 3600 / lengths_s
        yield time_s, powers


def _lengths_s(stated_s: Floats, steps_s: Floats) -> Floats:
    """An end may be written as 00:14:59 or 00:14, or lie beyond a change of the clocks."""
    is_inclusive = np.isin(steps_s - stated_s, (1, 60)) & (stated_s > steps_s / 2)
    is_step = np.isnan(stated_s) | is_inclusive | (stated_s - steps_s == 3600)
    return np.where(is_step, steps_s, stated_s)


class _Counter:
    """Across a reset, a roll-over, a jump or a long gap, the power is unknown."""

    def __init__(self, metering: Metering) -> None:
        self._sign, self._max_per_h = metering.sign, _JUMP * metering.high_per_h
        self._fell_from = math.inf

    def rates(self, value: Floats, after: Floats, steps_s: Floats, usual_s: Floats) -> Floats:
        rise = self._sign * (after - value)
        rate = rise * 3600 / steps_s
        # A net meter creeps back as the site draws power, where a reset loses most of the count.
        if (is_reset := rise < 0).any():
            is_reset &= (-rate > self._max_per_h / _JUMP) | (-rise > abs(value) / 10)
        is_gap = steps_s > np.maximum(1.5 * usual_s, _SPREAD_S)
        is_unknown = is_reset | is_gap | (rate > self._max_per_h)
        # A logger that cannot reach its meter writes 0, and later the old count again.
        if self._fell_from < math.inf or is_reset.any():
            moves = np.flatnonzero(abs(rise) > 0)
            fell_from = np.where(is_reset[moves], self._sign * value[moves], math.inf)
            fell_from = np.append(self._fell_from, fell_from)
            is_unknown[moves] |= self._sign * after[moves] >= fell_from[:-1]
            self._fell_from = float(fell_from[-1])
        rate *= self._sign
        rate[is_unknown], rate[rise == 0] = np.nan, 0.0
        return rate
