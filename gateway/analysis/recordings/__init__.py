"""The one reader of recordings: CSV files with a time column, as people have them."""

from gateway.analysis.recordings.damage import Counts
from gateway.analysis.recordings.errors import RecordingError
from gateway.analysis.recordings.frequency import (
    FrequencyReading,
    FrequencyRecording,
    read_frequency,
)
from gateway.analysis.recordings.headings import Column, Heading
from gateway.analysis.recordings.opening import read_table
from gateway.analysis.recordings.options import (
    FREQUENCY_UNITS,
    POWER_UNITS,
    advising,
    check_options,
    require_units,
    respelt,
)
from gateway.analysis.recordings.table import Table
from gateway.read_options import ReadOptions

__all__ = [
    "FREQUENCY_UNITS",
    "POWER_UNITS",
    "Column",
    "Counts",
    "FrequencyReading",
    "FrequencyRecording",
    "Heading",
    "ReadOptions",
    "RecordingError",
    "Table",
    "advising",
    "check_options",
    "read_frequency",
    "read_table",
    "require_units",
    "respelt",
]
