"""A recording as a signal in time, for a meter to show."""

from collections.abc import Iterable

from gateway.analysis.recordings import FrequencyReading, RecordingError


class Playback:
    """Time runs from the first reading, and only forwards. A gap shows no value."""

    def __init__(self, readings: Iterable[FrequencyReading]) -> None:
        self.finished = False
        self.error: RecordingError | None = None
        self._readings = iter(readings)
        self._current = next(self._readings)
        self._next = next(self._readings, None)
        self._first_s = self._current.time_s

    def frequency_hz(self, elapsed_s: float) -> float | None:
        time_s = self._first_s + elapsed_s
        while self._next and self._next.time_s <= time_s:
            self._current, self._next = self._next, None
            try:
                self._next = next(self._readings, None)
            except RecordingError as error:
                self.error = error
        held = time_s <= self._current.time_s + self._current.hold_s + 1e-3
        self.finished = self._next is None and not held
        return self._current.hz if held or self.finished else None
