"""The one reader of recordings: CSV files with a time column, as people have them."""

from gateway.analysis.recordings.errors import RecordingError
from gateway.analysis.recordings.frequency import (
    FrequencyReading,
    FrequencyRecording,
    read_frequency,
)
from gateway.analysis.recordings.frequency_column import FREQUENCY_UNITS
from gateway.analysis.recordings.headings import Column, Heading
from gateway.analysis.recordings.options import ReadOptions
from gateway.analysis.recordings.rows import Counts
from gateway.analysis.recordings.table import Table, read_table

__all__ = [
    "FREQUENCY_UNITS",
    "Column",
    "Counts",
    "FrequencyReading",
    "FrequencyRecording",
    "Heading",
    "ReadOptions",
    "RecordingError",
    "Table",
    "read_frequency",
    "read_table",
]
