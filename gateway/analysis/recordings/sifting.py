"""The fast path: sifts a file into runs of regular rows, and lines for the row parser."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np

from gateway.analysis.recordings.errors import RecordingError
from gateway.analysis.recordings.grid import Floats, Grid
from gateway.analysis.recordings.grid_times import read_times
from gateway.analysis.recordings.layout import Layout
from gateway.analysis.recordings.rows import Field
from gateway.analysis.recordings.run import MIN_ROWS, Reading, Run
from gateway.analysis.recordings.text import (
    SPACES,
    Record,
    leaves_a_quote_open,
    read_blocks,
    split_lines,
    split_rows,
)
from gateway.analysis.recordings.timing import Timing

GRID_CHARS = 1 << 20
_BLOCK_ROWS = 4096

Block = tuple[Floats, Floats]
"""Times, and values as `[column, row]` with NaN for a missing one."""
_Part = TypeVar("_Part")


def can_sift(layout: Layout) -> bool:
    return layout.delimiter != SPACES and layout.delimiter.isascii() and not layout.where


def runs_and_records(
    layout: Layout, timing: Timing, times: Sequence[int], fields: Sequence[Field]
) -> Iterator[Run | Iterator[Record]]:
    def sift(grid: Grid, line: int) -> Callable[[int, int], Run]:
        def text_at(row: int) -> str:
            records = split_rows(grid.lines(row, row + 1), layout.delimiter, line)
            return timing.text_of(next(records)[1])

        values = np.full((len(fields), len(grid.sound)), np.nan)
        for column, field in zip(values, fields, strict=True):
            if field:
                heading, number = field
                column[:] = grid.numbers(heading.index, number.mark, number.parse)
                for sentinel in number.missing:
                    column[column == sentinel] = np.nan
        time_s, final = read_times(grid, timing, times, text_at)
        return Run(line, time_s, final, values, lambda number: text_at(number - line)).part

    return _sifted(layout, sift)


def records_with_marks(layout: Layout, columns: Sequence[int]) -> Iterator[Record]:
    """At least every row that has a point or a comma in one of the columns."""

    def sift(grid: Grid, line: int) -> Callable[[int, int], list[Record]]:
        for chars in map(grid.chars, columns):
            grid.sound &= ~((chars == ord(".")) | (chars == ord(","))).any(axis=0)
        return lambda first, stop: []

    return chain.from_iterable(_sifted(layout, sift))


def in_blocks(items: Iterable[Reading | Run]) -> Iterator[Block]:
    single: list[tuple[float | None, ...]] = []
    for item in chain(items, [None]):
        if isinstance(item, tuple):
            single.append((item[0], *item[1]))
            if len(single) < _BLOCK_ROWS:
                continue
        if single:
            table, single = np.array(single, np.float64).T.copy(), []
            yield table[0], table[1:]
        if isinstance(item, Run):
            yield item.time_s, item.values


def _sifted(
    layout: Layout, sift: Callable[[Grid, int], Callable[[int, int], _Part]]
) -> Iterator[_Part | Iterator[Record]]:
    """`sift` reads a grid, and returns what makes a part of each long stretch of sound lines."""
    path, delimiter, line = layout.path, layout.delimiter, layout.first_line
    texts = _gathered(read_blocks(path, layout.encoding, line))
    for text in texts:
        grid = Grid(text.encode(errors="surrogatepass"), delimiter, len(layout.headings))
        part, done, count = sift(grid, line), 0, len(grid.sound)
        edges = np.flatnonzero(np.diff(grid.sound, prepend=False, append=False)).reshape(-1, 2)
        for first, stop in [*edges[edges[:, 1] - edges[:, 0] >= MIN_ROWS].tolist(), (count, count)]:
            if first > done:
                if leaves_a_quote_open(lines := grid.lines(done, first), delimiter):
                    rest = chain(grid.lines(done, count), split_lines(texts))
                    yield split_rows(rest, delimiter, line + done)
                    return
                yield split_rows(lines, delimiter, line + done)
            if stop > first:
                yield part(first, stop)
            done = stop
        line += count


def _gathered(blocks: Iterator[str]) -> Iterator[str]:
    """A fault further on waits for the rows before it, which may have one of their own."""
    held: list[str] = []
    try:
        for block in blocks:
            held.append(block)
            if sum(map(len, held)) >= GRID_CHARS:
                yield "".join(held)
                held = []
    except RecordingError:
        yield from filter(None, ["".join(held)])
        raise
    yield from filter(None, ["".join(held)])
