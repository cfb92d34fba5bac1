"""The times of a grid's lines.

Within an hour, stamps differ only in their minutes and seconds. Those are read here, and all else
is left to the row parser, which is asked about the first and the last stamp of each hour.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from gateway.analysis.recordings.digits import whole_numbers
from gateway.analysis.recordings.grid import Chars, Floats, Grid, Mask, Places
from gateway.analysis.recordings.stamps import parse_all_iso
from gateway.analysis.recordings.timing import Timing

_CLOCKS = (
    re.compile(rb"\d:(\d\d)(?::(\d\d)(?:[.,](\d{1,6}))?)?(?!\d)"),
    re.compile(rb"(?:^|[\0 T])\d\d?\.?(\d\d)\.?(\d\d)(?:[.,](\d{1,6}))?(?![\d.])"),
)
_MAX_SHAPES = 8
_MIN_ROWS_AN_HOUR = 8
_EXACT_S = (2**30, 2**33)
"""From 2004 to 2242, a stamp's fraction rounds alike however its parts are added up."""


def read_times(
    grid: Grid, timing: Timing, columns: Sequence[int], text_at: Callable[[int], str]
) -> tuple[Floats, bool]:
    """The seconds, and whether they are final. It clears `grid.sound` where it cannot tell."""
    if timing.counted:
        number, per_s = timing.counted
        counts = grid.numbers(columns[0], number.mark, number.parse)
        grid.sound &= abs(counts) <= per_s * 1e12
        return counts / per_s, True
    parts = [grid.chars(column) for column in columns]
    chars = np.concatenate(parts) if len(parts) > 1 else parts[0]
    time_s, finals = np.full(len(grid.sound), np.nan), np.zeros(len(grid.sound), bool)
    left = grid.sound.copy()
    for _ in range(_MAX_SHAPES):
        if not left.any():
            break
        places = np.flatnonzero(left)
        probe = int(places[len(places) // 2])
        cell = parts[-1][:, probe].tobytes()
        if clock := _CLOCKS[0].search(cell) or _CLOCKS[1].search(cell):
            shape = _Shape(clock, len(chars) - len(cell))
            if (fits := left & shape.fits(chars, probe)).all():
                time_s, finals = shape.times(chars, places, timing, text_at)
                break
            rows = np.flatnonzero(fits)
            time_s[rows], finals[rows] = shape.times(chars.take(rows, 1), rows, timing, text_at)
            left[rows] = False
        left[probe] = False
    grid.sound &= ~np.isnan(time_s)
    final = bool(finals[grid.sound.argmax()])
    grid.sound &= finals == final
    return time_s, final


class _Shape:
    """Where the digits of the minutes, the seconds and their fraction are."""

    def __init__(self, clock: re.Match[bytes], shift: int) -> None:
        minutes, seconds, fraction = (
            [place + shift for place in range(*clock.span(group))] for group in (1, 2, 3)
        )
        self._scale = 10 ** len(fraction)
        self._digits, self._tens = [*minutes, *seconds, *fraction], [*minutes[:1], *seconds[:1]]
        self._bases = np.array(
            [[6 if each in self._tens else 10] for each in self._digits], np.uint8
        )
        self._last_digit_ticks = 1 if seconds else 60
        self._marks = [p for p in range(minutes[0], self._digits[-1]) if p not in self._digits]

    def fits(self, chars: Chars, probe: int) -> Mask:
        marks = chars[self._marks]
        fits: Mask = np.asarray((chars[self._digits] - np.uint8(ord("0")) < 10).all(axis=0))
        fits &= (chars[self._tens] < ord("6")).all(axis=0)
        fits &= (marks == marks[:, probe : probe + 1]).all(axis=0)
        return fits

    def times(
        self, chars: Chars, rows: Places, timing: Timing, text_at: Callable[[int], str]
    ) -> tuple[Floats, Mask]:
        ticks = whole_numbers(chars[self._digits] - np.uint8(ord("0")), self._bases)
        ticks *= self._last_digit_ticks
        rest = np.delete(chars, self._digits, axis=0)
        turns = ticks[1:] < ticks[:-1]
        if 2 * np.count_nonzero(turns) > len(turns):  # The newest row is first.
            turns = ticks[1:] > ticks[:-1]
        is_new = (rest[:, 1:] != rest[:, :-1]).any(axis=0) | turns
        firsts = np.append(0, np.flatnonzero(is_new) + 1)
        if len(firsts) * _MIN_ROWS_AN_HOUR > len(rows):
            return np.full(len(rows), np.nan), np.zeros(len(rows), bool)
        sizes = np.diff(firsts, append=len(rows))
        hours = [
            self._hour([(text_at(rows[n]), float(ticks[n])) for n in (first, last)], timing)
            for first, last in zip(firsts, firsts + sizes - 1, strict=True)
        ]
        starts_s, finals = (np.array(each) for each in zip(*hours, strict=True))
        ticks += np.repeat(starts_s * self._scale, sizes)
        return ticks / self._scale, np.repeat(finals, sizes)

    def _hour(self, ends: list[tuple[str, float]], timing: Timing) -> tuple[float, bool]:
        """Its start, or NaN unless the row parser agrees about both its ends."""
        scale, texts = self._scale, [text for text, _ in ends]
        try:
            stamps = list(map(timing.parse, texts))
        except ValueError:
            return np.nan, False
        start_s, final = float(round(stamps[0][0] - ends[0][1] / scale)), stamps[0][1]
        expected = [(start_s * scale + ticks) / scale for _, ticks in ends]
        agrees = stamps == [(each, final) for each in expected]
        agrees &= scale == 1 or _EXACT_S[0] <= start_s < _EXACT_S[1]
        with suppress(ValueError):  # The row parser then does without it too.
            agrees &= not timing.iso or parse_all_iso(texts) == (expected, final)
        return start_s if agrees else np.nan, final
