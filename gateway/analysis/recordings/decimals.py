"""Settles a file's decimal mark."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.layout import Layout, is_remark
from gateway.analysis.recordings.numbers import decimal_mark_of
from gateway.analysis.recordings.text import Record

_FIRST_ROWS = 20_000


def settle_decimal(
    layout: Layout,
    headings: Sequence[Heading],
    evident: Callable[[str], bool] = lambda cell: False,
) -> str:
    """Reads on until a cell proves the mark, or is `evident` to a caller who knows the quantity."""
    doubtful: tuple[int, str] | None = None
    indices = [heading.index for heading in headings if heading.kind in ("number", "blank", "text")]
    for line, cells in _records(layout, indices):
        for cell in (cells[i] for i in indices if i < len(cells)):
            found = decimal_mark_of(cell) if "." in cell or "," in cell else None
            if found is None or is_remark(cells):
                continue
            mark, proven = found
            if proven or evident(cell) or (mark == "point" and layout.delimiter == ","):
                return mark
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise refusal(
            layout.path,
            doubtful[0],
            f"{shown(doubtful[1])} could have three decimals or a thousands separator, and no "
            "other number settles it; give --decimal point or --decimal comma",
        )
    return "point"


def _records(layout: Layout, indices: Sequence[int]) -> Iterator[Record]:
    """A long file of whole numbers is searched to its end, which must be quick."""
    records = layout.records()
    yield from islice(records, _FIRST_ROWS)
    if following := next(records, None):
        from gateway.analysis.recordings import sifting

        yield following
        is_quick = sifting.can_sift(layout)
        yield from sifting.records_with_marks(layout, indices) if is_quick else records
