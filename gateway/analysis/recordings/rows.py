"""Parses the rows of a table in the file's order, and passes over what is not a reading."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat

from gateway.analysis.recordings.damage import Counts, Damage
from gateway.analysis.recordings.errors import DoubtError, refusal, shown
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.interruptions import Interruption
from gateway.analysis.recordings.layout import Layout, is_remark
from gateway.analysis.recordings.numbers import NumberFormat
from gateway.analysis.recordings.run import Row, Run
from gateway.analysis.recordings.stamps import parse_all_iso
from gateway.analysis.recordings.text import Record
from gateway.analysis.recordings.timing import Timing

_BATCH = 256

Field = tuple[Heading, NumberFormat] | None
"""A column and its format, or None for an optional column that the file lacks."""


def parse_rows(
    layout: Layout,
    timing: Timing,
    fields: Sequence[Field],
    counts: Counts,
    stretches: Iterable[Run | Iterator[Record]],
) -> Iterator[Row | Run]:
    return chain.from_iterable(_Parser(layout, timing, fields, counts).batches(stretches))


class _Parser:
    def __init__(
        self, layout: Layout, timing: Timing, fields: Sequence[Field], counts: Counts
    ) -> None:
        self._layout, self._timing, self._fields = layout, timing, fields
        self._width = len(layout.headings)
        self._damage = Damage(layout.path, counts)
        indices = [field[0].index for field in fields if field]
        self._interruption = Interruption(layout, timing, indices, self._damage)
        self._readings, self._last_text = 0, ""

    def batches(self, stretches: Iterable[Run | Iterator[Record]]) -> Iterator[Iterable[Row | Run]]:
        for stretch in stretches:
            if isinstance(stretch, Run):
                self._count_sound(len(stretch), stretch.row(len(stretch) - 1)[1])
                yield [stretch]
                continue
            while batch := list(islice(stretch, _BATCH)):
                try:
                    rows = self._by_column(batch)
                except ValueError:
                    rows = self._by_row(batch)
                yield rows
        self._damage.close(self._readings)

    def _count_sound(self, rows: int, last_text: str) -> None:
        self._damage.rows_seen += rows
        self._readings, self._last_text = self._readings + rows, last_text
        self._interruption.end()

    def _by_column(self, batch: list[Record]) -> Iterable[Row]:
        """For a batch of nothing but sound readings. Any other raises ValueError."""
        timing = self._timing
        lines, rows = zip(*batch, strict=True)
        if set(map(len, rows)) != {self._width}:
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
            for field in self._fields
        ]
        self._count_sound(len(batch), texts[-1])
        values = zip(*columns, strict=False) if columns else repeat(())
        return zip(lines, texts, seconds, finals, values, strict=False)

    def _by_row(self, batch: list[Record]) -> Iterator[Row]:
        for line, written in batch:
            cells = (written + [""] * self._width)[: self._width]
            if not "".join(cells).strip():
                continue
            self._damage.rows_seen += 1
            text = self._timing.text_of(cells)
            try:
                seconds, final = self._timing.parse(text)
            except DoubtError as error:
                raise refusal(self._layout.path, line, f"{shown(text)} {error}") from None
            except ValueError as error:
                self._interruption.add(line, cells, str(error))
                continue
            self._interruption.end()
            if cause := self._misshapen(written, text):
                self._damage.add(line, cause)
                continue
            self._readings, self._last_text = self._readings + 1, text
            yield (
                line,
                text,
                seconds,
                final,
                tuple(self._value(line, cells, f) for f in self._fields),
            )

    def _misshapen(self, written: list[str], text: str) -> str | None:
        if len(written) < self._width and text == written[-1] and len(text) < len(self._last_text):
            return f"{shown(text)} is a row cut short; remove it"
        extra = next((cell for cell in written[self._width :] if cell.strip()), None)
        if not extra or is_remark([extra]):
            return None
        cause = f"{shown(extra)} lies beyond the table's {self._width} columns"
        if self._layout.delimiter == ",":
            cause += "; if the numbers have decimal commas, save the file with semicolons"
        return cause

    def _value(self, line: int, cells: list[str], field: Field) -> float | None:
        if field is None:
            return None
        heading, number = field
        cell = cells[heading.index]
        try:
            return number.parse(cell)
        except ValueError as error:
            cause = f"{shown(cell)} in {heading} {error}"
            if isinstance(error, DoubtError):
                raise refusal(self._layout.path, line, cause) from None
            if any(map(str.isdigit, cell)):
                self._damage.add(line, cause)
            else:
                self._damage.add_word(line, heading, cell)
            return None
