"""Settles a file's decimal mark."""

from collections.abc import Callable, Sequence

from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.layout import Layout, is_remark
from gateway.analysis.recordings.numbers import decimal_mark_of


def settle_decimal(
    layout: Layout,
    headings: Sequence[Heading],
    evident: Callable[[str], bool] = lambda cell: False,
) -> str:
    """Reads on until a cell proves the mark, or is `evident` to a caller who knows the quantity."""
    doubtful: tuple[int, str] | None = None
    indices = [heading.index for heading in headings if heading.kind in ("number", "blank", "text")]
    for line, cells in layout.records():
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
