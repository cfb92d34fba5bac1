"""A time column and any number of value columns, as a stream."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path

from gateway.analysis.recordings.decimals import settle_decimal
from gateway.analysis.recordings.errors import refusal
from gateway.analysis.recordings.headings import Column, Heading, chosen, listed, matching
from gateway.analysis.recordings.layout import Layout, find_layout
from gateway.analysis.recordings.numbers import NumberFormat
from gateway.analysis.recordings.options import ReadOptions
from gateway.analysis.recordings.order import in_time_order
from gateway.analysis.recordings.rows import Counts, Field, Values, parse_rows
from gateway.analysis.recordings.timing import Timing, settle_timing, time_headings


class Table:
    """Yields `(time_s, values)` with strictly rising times, reading the file anew each pass.

    A fault deep in the file raises RecordingError when the pass reaches it.
    """

    def __init__(self, layout: Layout, timing: Timing, fields: Mapping[str, Field]) -> None:
        self._layout, self._timing, self._fields = layout, timing, list(fields.values())
        self.dated = timing.dated
        """Whether `time_s` is Unix time, as against running seconds."""
        self.found: Mapping[str, Heading] = {name: f[0] for name, f in fields.items() if f}
        self.counts = Counts()

    def __iter__(self) -> Iterator[tuple[float, Values]]:
        self.counts = Counts()
        return self._rows(self.counts)

    def _rows(self, counts: Counts) -> Iterator[tuple[float, Values]]:
        absent = len(self._fields) - len(self.found)
        rows = parse_rows(self._layout, self._timing, self._fields, counts)
        for row in in_time_order(self._layout.path, rows, self._timing, counts):
            if None in row[1]:
                counts.missing += row[1].count(None) - absent
            yield row


def read_table(
    path: str | PathLike[str], columns: Sequence[Column], options: ReadOptions | None = None
) -> Table:
    """Values come in the order of `columns` and in the file's own units, None where missing."""
    options = options or ReadOptions()
    layout = find_layout(Path(path), options.encoding)
    times = time_headings(layout, options.time_column)
    others = [heading for heading in layout.headings if heading not in times]
    found = {column.name: _find(layout, others, column) for column in columns}
    decimal = options.decimal or settle_decimal(layout, [*times, *filter(None, found.values())])
    stated = options.decimal is not None
    fields = {
        name: (heading, NumberFormat(decimal, heading.unit, stated=stated)) if heading else None
        for name, heading in found.items()
    }
    return Table(layout, settle_timing(layout, times, options, decimal), fields)


def _find(layout: Layout, headings: list[Heading], column: Column) -> Heading | None:
    names = (column.name, *column.aliases)
    positions = [h for name in names if name.isdigit() for h in chosen(headings, name)]
    found = matching(headings, names) or positions
    if len(found) > 1:
        cause = f"several columns could be {column.name}: {listed(found)}; rename or remove one"
        raise refusal(layout.path, layout.header_line, cause)
    if not found and column.required:
        has = f"the file has {listed(layout.headings)}" if layout.header else "it needs a header"
        cause = f"there is no column {' or '.join(map(repr, names))}; {has}"
        raise refusal(layout.path, layout.header_line, cause)
    return found[0] if found else None
