"""Regular rows in arrays, which pass through the reader as one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gateway.analysis.recordings.grid import Floats

MIN_ROWS = 32

Values = tuple[float | None, ...]
Reading = tuple[float, Values]
Row = tuple[int, str, float, bool, Values]
"""The line, the time as written, the two parts of its stamp, and the values."""


@dataclass(frozen=True, slots=True)
class Run:
    """Sound readings on lines that follow each other. A step of the reader that cannot tell what
    it would do to all of them takes the run apart."""

    line: int
    time_s: "Floats"
    final: bool
    values: "Floats"
    """`[column, row]`, with NaN for a missing value."""
    text_on: Callable[[int], str]
    """The time as written on a line."""

    def __len__(self) -> int:
        return len(self.time_s)

    def part(self, first: int, stop: int) -> "Run":
        time_s, values = self.time_s[first:stop], self.values[:, first:stop]
        return replace(self, line=self.line + first, time_s=time_s, values=values)

    def readings(self) -> Iterator[Reading]:
        for time_s, values in zip(self.time_s.tolist(), self.values.T.tolist(), strict=True):
            yield time_s, tuple([each if each == each else None for each in values])

    def rows(self) -> Iterator[Row]:
        for line, (time_s, values) in enumerate(self.readings(), self.line):
            yield line, self.text_on(line), time_s, self.final, values

    def row(self, index: int) -> Row:
        return next(self.part(index, index + 1).rows())

    def rises_within(self, max_step_s: float) -> bool:
        steps_s = self.time_s[1:] - self.time_s[:-1]
        return bool(steps_s.min() > 0 and steps_s.max() <= max_step_s)


def taken_apart(
    items: Iterable[Row | Run], stays_whole: Callable[[Run], bool] = lambda run: False
) -> Iterator[Row | Run]:
    """Halves each run until its parts may stay whole, or are single rows."""
    for item in items:
        if not isinstance(item, Run):
            yield item
        elif len(item) < MIN_ROWS:
            yield from item.rows()
        elif stays_whole(item):
            yield item
        else:
            half = len(item) // 2
            yield from taken_apart((item.part(0, half), item.part(half, len(item))), stays_whole)


def single_rows(items: Iterable[Row | Run]) -> Iterator[Row]:
    for item in items:
        yield from item.rows() if isinstance(item, Run) else (item,)
