"""A recording of grid frequency, as a stream of readings that each stand for a while."""

from collections import deque
from collections.abc import Iterator
from os import PathLike
from typing import NamedTuple

from gateway.analysis.recordings.damage import Counts
from gateway.analysis.recordings.frequency_column import (
    frequency_heading,
    in_hz,
    names_deviation,
    reads_as_hz,
    settle_unit,
)
from gateway.analysis.recordings.holds import with_holds
from gateway.analysis.recordings.opening import Opening
from gateway.analysis.recordings.options import FREQUENCY_UNITS, require_units, unit_among
from gateway.analysis.recordings.table import Table
from gateway.read_options import ReadOptions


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

    @property
    def notes(self) -> list[str]:
        return self._table.notes

    def check(self) -> None:
        """Reads to the end, so that a fault deep in the file does not show in mid-run."""
        deque(self._table, maxlen=0)

    def __iter__(self) -> Iterator[FrequencyReading]:
        base_hz, per_hz = in_hz(self.unit, self._nominal_hz)
        rows = iter(self._table)
        self.counts = self._table.counts
        new = tuple.__new__  # twice as fast as the named tuple's own constructor
        for batch, holds in with_holds(rows, self.counts):
            for (time_s, (value,)), hold_s in zip(batch, holds, strict=True):
                hz = None if value is None else base_hz + value / per_hz
                yield new(FrequencyReading, (time_s, hz, hold_s))


def read_frequency(
    path: str | PathLike[str], options: ReadOptions | None = None, *, nominal_hz: float = 50.0
) -> FrequencyRecording:
    options = options or ReadOptions()
    require_units(options, FREQUENCY_UNITS)
    file = Opening(path, options)
    heading = frequency_heading(file.layout, file.others, options.column, nominal_hz)
    unit = heading.unit.lower() or unit_among(options, FREQUENCY_UNITS) or "hz"
    # With no word of mHz, 49,950 is the same frequency whichever its comma is.
    is_hz = unit == "hz" and not names_deviation(heading)
    table = file.table(
        {"frequency": heading}, evident=lambda cell: is_hz and reads_as_hz(cell, nominal_hz)
    )
    return FrequencyRecording(
        table, settle_unit(table, "frequency", options, nominal_hz), nominal_hz
    )
