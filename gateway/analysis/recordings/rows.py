"""Parses the rows of a table in the file's order, and passes over what is not a reading."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat

from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.interruptions import Interruption
from gateway.analysis.recordings.layout import Layout, is_remark
from gateway.analysis.recordings.numbers import NumberFormat
from gateway.analysis.recordings.stamps import parse_all_iso
from gateway.analysis.recordings.text import Record
from gateway.analysis.recordings.timing import Timing

_BATCH = 256

Values = tuple[float | None, ...]
Row = tuple[int, str, float, bool, Values]
"""The line, the time as written, the two parts of its stamp, and the values."""
Field = tuple[Heading, NumberFormat] | None
"""A column and its format, or None for an optional column that the file lacks."""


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
    return chain.from_iterable(_batches(layout, timing, fields, counts))


def _batches(
    layout: Layout, timing: Timing, fields: Sequence[Field], counts: Counts
) -> Iterator[Iterable[Row]]:
    records = layout.records()
    interruption = Interruption(layout, timing, [field[0].index for field in fields if field])
    while batch := list(islice(records, _BATCH)):
        try:
            rows = _by_column(batch, len(layout.headings), timing, fields)
        except ValueError:
            rows = _by_row(batch, layout, timing, fields, interruption, counts)
        else:
            interruption.end()
        yield rows


def _by_column(
    batch: list[Record], width: int, timing: Timing, fields: Sequence[Field]
) -> Iterable[Row]:
    """The fast path, for a batch of nothing but sound readings. Any other raises ValueError."""
    lines, rows = zip(*batch, strict=True)
    if set(map(len, rows)) != {width}:
        raise ValueError("rows of unequal length")
    texts = list(map(timing.text_of, rows))
    seconds: Iterable[float]
    finals: Iterable[bool]
    if timing.iso:
        seconds, final = parse_all_iso(texts)
        finals = repeat(final)
    else:
        seconds, finals = zip(*map(timing.parse, texts), strict=True)
    columns = [
        field[1].parse_all([row[field[0].index] for row in rows]) if field else repeat(None)
        for field in fields
    ]
    values = zip(*columns, strict=False) if columns else repeat(())
    return zip(lines, texts, seconds, finals, values, strict=False)


def _by_row(
    batch: list[Record],
    layout: Layout,
    timing: Timing,
    fields: Sequence[Field],
    interruption: Interruption,
    counts: Counts,
) -> Iterator[Row]:
    width = len(layout.headings)
    for line, written in batch:
        cells = (written + [""] * width)[:width]
        text = timing.text_of(cells)
        try:
            seconds, final = timing.parse(text)
        except ValueError as error:
            if "".join(cells).strip():
                counts.skipped += 1
                interruption.add(line, cells, str(error))
            continue
        _refuse_extra_cells(layout, line, written[width:])
        interruption.end()
        yield line, text, seconds, final, tuple(_value(layout, line, cells, f) for f in fields)


def _refuse_extra_cells(layout: Layout, line: int, cells: list[str]) -> None:
    extra = next((cell for cell in cells if cell.strip()), None)
    if extra and not is_remark([extra]):
        cause = f"{shown(extra)} lies beyond the table's {len(layout.headings)} columns"
        if layout.delimiter == ",":
            cause += "; if the numbers have decimal commas, save the file with semicolons"
        raise refusal(layout.path, line, cause)


def _value(layout: Layout, line: int, cells: list[str], field: Field) -> float | None:
    if field is None:
        return None
    heading, number = field
    try:
        return number.parse(cells[heading.index])
    except ValueError as error:
        cause = f"{shown(cells[heading.index])} in {heading} {error}"
        raise refusal(layout.path, line, cause) from None
