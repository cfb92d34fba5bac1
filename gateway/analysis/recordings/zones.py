"""From a wall clock's reading to Unix time, across daylight-saving changes."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from gateway.analysis.recordings.errors import RecordingError

WALL_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (wall-clock readings count from it, in no zone)

_STEADY_S = 5 * 86400
"""No zone changes its clocks and changes them back within this time."""
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)


def offset_s(text: str) -> int | None:
    """Seconds east of Greenwich for `Z`, `UTC`, `+02:00`, `UTC-7` and the like."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    if match := _OFFSET.fullmatch(text):
        sign, hours, minutes = match.groups()
        return int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)
    return None


def zone_named(name: str) -> tzinfo:
    offset = offset_s(name.strip())
    if offset is not None:
        return timezone(timedelta(seconds=offset)) if offset else UTC
    try:
        return ZoneInfo(name.strip())
    except (KeyError, ValueError, OSError, TypeError):
        raise RecordingError(
            f"--timezone {name!r} is not a known time zone; "
            "give a name such as Europe/Helsinki, or an offset such as +02:00"
        ) from None


class WallClock:
    """Converts readings in the order they were taken, which is what resolves a repeated hour."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._minute = math.nan
        self._offsets = (0.0, 0.0)
        self._last_s = -math.inf
        self._step_s = 0.0
        self.unsettled = False
        """The readings began in a repeated hour, and have not yet shown which of the two."""

    def to_unix(self, wall_s: float) -> float:
        """Raises ValueError, with the cause, for a reading that the zone's clocks never showed."""
        if wall_s // 60 != self._minute:
            self._minute = wall_s // 60
            self._offsets = self._offsets_at(self._minute * 60)
        before, after = self._offsets
        time_s = wall_s - before
        if before < after:
            raise ValueError(
                f"does not exist in {self._zone}, where the clocks went forward; if the recorder "
                f"ignores daylight saving, give a fixed offset: --timezone {_spelt(before)}"
            )
        if before > after:
            # In hourly data the second pass shows as the same stamp again, not as a step back.
            again = time_s == self._last_s and self._step_s >= before - after
            if time_s < self._last_s or again:
                time_s, self.unsettled = wall_s - after, False
            elif self._last_s == -math.inf:
                self.unsettled = True
        if time_s > self._last_s:
            self._step_s, self._last_s = time_s - self._last_s, time_s
        return time_s

    def steady_offset_s(self, first_s: float, last_s: float) -> float | None:
        """The offset of all readings between two, unless the clocks may have changed there."""
        try:
            offsets = {*self._offsets_at(first_s // 60 * 60), *self._offsets_at(last_s // 60 * 60)}
        except OverflowError:
            return None
        return offsets.pop() if len(offsets) == 1 and last_s - first_s < _STEADY_S else None

    def _offsets_at(self, wall_s: float) -> tuple[float, float]:
        wall = WALL_EPOCH + timedelta(seconds=wall_s)
        before, after = (self._zone.utcoffset(wall.replace(fold=fold)) for fold in (0, 1))
        assert before is not None
        assert after is not None
        return before.total_seconds(), after.total_seconds()

    def choices(self, wall_s: float) -> str:
        return " or ".join(f"--timezone {_spelt(o)}" for o in self._offsets_at(wall_s))


def _spelt(offset: float) -> str:
    hours, minutes = divmod(int(abs(offset)) // 60, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
