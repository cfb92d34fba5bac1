"""Parses the rows of a table in the file's order, and passes over what is not a reading."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gateway.analysis.recordings.errors import RecordingError, refusal, shown
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.layout import MAX_TITLE_ROWS, Layout, is_remark, kind_of
from gateway.analysis.recordings.timing import Timing

Values = tuple[float | None, ...]
Row = tuple[int, str, float, bool, Values]
"""The line, the time as written, the two parts of its stamp, and the values."""
Field = tuple[Heading, Callable[[str], float | None]] | None
"""A column and its parser, or None for an optional column that the file lacks."""


@dataclass(slots=True)
class Counts:
    """What one pass over a file met. Complete when the pass has ended."""

    rows: int = 0
    duplicates: int = 0
    """Rows dropped because another has the same time."""
    missing: int = 0
    """Blank and NaN values, in the rows given and the columns found."""
    skipped: int = 0
    """Comments, footers and repeated headers after the first reading."""
    gaps: int = 0
    gap_s: float = 0.0
    """Time in which no reading stands. Only a frequency recording counts gaps."""


def parse_rows(
    layout: Layout, timing: Timing, fields: Sequence[Field], counts: Counts
) -> Iterator[Row]:
    text_of, parse_time, width = timing.text_of, timing.parse, len(layout.headings)
    parsers = [(field[0].index, field[1]) if field else (0, _absent) for field in fields]
    index, parse = parsers[0] if parsers else (0, _absent)
    single = len(parsers) == 1
    interruption = _Interruption(layout, timing, fields, counts)
    for line, cells in layout.records():
        if len(cells) != width:
            cells = _fitted(layout, line, cells, interruption)
        text = text_of(cells)
        try:
            seconds, final = parse_time(text)
        except ValueError as error:
            interruption.add(line, cells, str(error))
            continue
        try:
            values = (parse(cells[index]),) if single else tuple([p(cells[i]) for i, p in parsers])
        except ValueError:
            raise _bad_value(layout, line, cells, fields) from None
        if interruption.rows:
            interruption.end()
        yield line, text, seconds, final, values


def _absent(cell: str) -> None:
    return None


def _fitted(layout: Layout, line: int, cells: list[str], other: "_Interruption") -> list[str]:
    width = len(layout.headings)
    extra = [cell for cell in cells[width:] if cell.strip() and not is_remark([cell])]
    if extra and other.has_time(cells):
        cause = f"{shown(extra[0])} lies beyond the table's {width} columns"
        if layout.delimiter == ",":
            cause += "; if the numbers have decimal commas, save the file with semicolons"
        raise refusal(layout.path, line, cause)
    return (cells + [""] * width)[:width]


def _bad_value(
    layout: Layout, line: int, cells: list[str], fields: Sequence[Field]
) -> RecordingError:
    for heading, parse in filter(None, fields):
        try:
            parse(cells[heading.index])
        except ValueError as error:
            return refusal(layout.path, line, f"{shown(cells[heading.index])} in {heading} {error}")
    raise AssertionError("a parser refused a cell and then took it")


class _Interruption:
    """A run of rows with no time: a footer, the top of a joined file, or damaged readings."""

    def __init__(
        self, layout: Layout, timing: Timing, fields: Sequence[Field], counts: Counts
    ) -> None:
        self._layout, self._timing, self._counts = layout, timing, counts
        self._indices = [field[0].index for field in fields if field]
        self._header = _names(layout.header[1]) if layout.header else None
        self._damaged: RecordingError | None = None
        self.rows = 0

    def has_time(self, cells: list[str]) -> bool:
        try:
            self._timing.parse(self._timing.text_of(cells))
        except ValueError:
            return False
        return True

    def add(self, line: int, cells: list[str], cause: str) -> None:
        if not "".join(cells).strip():
            return
        self._counts.skipped += 1
        names = _names(cells)
        if names == self._header or cells[0].strip() == "HDR":
            self._damaged, self.rows = None, 0
            return
        if is_remark(cells):
            return
        if self._header and self._is_other_header(names, self._header):
            cause = "a second header differs from the first; split the file here"
            raise refusal(self._layout.path, line, cause)
        text = self._timing.text_of(cells)
        error = refusal(self._layout.path, line, f"{shown(text)} {cause}")
        if any(kind_of(cells[index]) == "number" for index in self._indices):
            if text.strip()[:1].isdigit() or kind_of(text) in ("stamp", "date"):
                raise error
            # `Mean,49.98` is a footer, unless readings follow it.
            self._damaged = self._damaged or error
        self.rows += 1
        if self.rows > MAX_TITLE_ROWS:
            raise self._damaged or error

    def end(self) -> None:
        if self._damaged:
            raise self._damaged
        self.rows = 0

    def _is_other_header(self, names: list[str], header: list[str]) -> bool:
        worded = all(kind_of(name) == "text" for name in names if name)
        shared = any(name in header for name in names if name)
        return worded and shared and sum(map(bool, names)) > 1


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()).lstrip("#/ ").casefold() for cell in cells]
