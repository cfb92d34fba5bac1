"""A recording of grid frequency, as a stream of readings that each stand for a while."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from gateway.analysis.recordings.decimals import settle_decimal
from gateway.analysis.recordings.frequency_column import (
    FREQUENCY_UNITS,
    frequency_heading,
    names_deviation,
    reads_as_hz,
    settle_unit,
)
from gateway.analysis.recordings.holds import with_holds
from gateway.analysis.recordings.layout import find_layout
from gateway.analysis.recordings.numbers import NumberFormat
from gateway.analysis.recordings.options import ReadOptions, require_choice
from gateway.analysis.recordings.rows import Counts
from gateway.analysis.recordings.table import Table
from gateway.analysis.recordings.timing import settle_timing, time_headings


class FrequencyReading(NamedTuple):
    time_s: float
    hz: float | None
    hold_s: float
    """Until the next reading; before a gap and at the end, one usual interval."""


class FrequencyRecording:
    """Yields readings with strictly rising times, reading the file anew each pass.

    A fault deep in the file raises RecordingError when the pass reaches it.
    """

    def __init__(self, table: Table, unit: str, nominal_hz: float) -> None:
        self._table, self._nominal_hz = table, nominal_hz
        self.dated = table.dated
        """Whether `time_s` is Unix time, as against running seconds."""
        self.column = table.found["frequency"]
        self.unit = unit
        """The file's unit. Readings are always in Hz."""
        self.counts = Counts()

    def __iter__(self) -> Iterator[FrequencyReading]:
        per_hz = 1000.0 if self.unit.endswith("mhz") else 1.0
        base_hz = self._nominal_hz if self.unit.startswith("deviation") else 0.0
        rows = iter(self._table)
        self.counts = self._table.counts
        new = tuple.__new__  # twice as fast as the named tuple's own constructor
        for batch, holds in with_holds(rows, self.counts):
            for (time_s, (value,)), hold_s in zip(batch, holds, strict=True):
                hz = None if value is None else base_hz + value / per_hz
                yield new(FrequencyReading, (time_s, hz, hold_s))


def read_frequency(
    path: str | PathLike[str],
    options: ReadOptions | None = None,
    *,
    column: str | None = None,
    unit: str | None = None,
    nominal_hz: float = 50.0,
) -> FrequencyRecording:
    """`column` is a name or a position from 1, and `unit` one of FREQUENCY_UNITS."""
    options = options or ReadOptions()
    unit = unit.lower() if unit else None
    require_choice("--unit", unit, FREQUENCY_UNITS)
    layout = find_layout(Path(path), options.encoding)
    times = time_headings(layout, options.time_column)
    others = [heading for heading in layout.headings if heading not in times]
    heading = frequency_heading(layout, others, column, nominal_hz)
    # With no word of mHz, 49,950 is the same frequency whichever its comma is.
    in_hz = unit == "hz" or not (unit or heading.unit.lower() == "mhz" or names_deviation(heading))
    decimal = options.decimal or settle_decimal(
        layout, [*times, heading], lambda cell: in_hz and reads_as_hz(cell, nominal_hz)
    )
    number = NumberFormat(decimal, heading.unit, stated=options.decimal is not None)
    timing = settle_timing(layout, times, options, decimal)
    table = Table(layout, timing, {"frequency": (heading, number)})
    unit = unit or settle_unit(layout, heading, number.parse, nominal_hz)
    return FrequencyRecording(table, unit, nominal_hz)
