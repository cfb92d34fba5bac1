"""Values far beyond all others, such as the 65535 that a logger writes for a failed reading."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from gateway.analysis.recordings.damage import FEW_PCT, MAX_NAMED
from gateway.analysis.recordings.errors import refusal
from gateway.flexframe.records import rfc3339

_BEYOND = 5
_SIZES = 10
"""So many different wild values are found, above at least as many that are not."""
_MARKER = re.compile(r"9{3,}|6553[3-6]|3276[78]|429496729[45]|214748364[78]")


class Largest:
    """Watches readings pass, and keeps the largest sizes, each with its count and first rows."""

    def __init__(self) -> None:
        self._rows = 0
        self._sizes: dict[float, tuple[int, list[tuple[float, float]]]] = {}

    def watch(self, rows: Iterator[tuple[float, float]]) -> Iterator[tuple[float, float]]:
        sizes, floor = self._sizes, 0.0
        for row in rows:
            self._rows += 1
            if (size := abs(row[1])) > floor:
                count, first = sizes.get(size, (0, []))
                sizes[size] = count + 1, [*first, row][:MAX_NAMED]
                if len(sizes) > 2 * _SIZES:
                    del sizes[floor := min(sizes)]
            yield row

    def wild(self, path: Path, notes: list[str]) -> frozenset[float]:
        """The sizes to pass over. Many rows of one size may also be a plant at its limit."""
        sizes = sorted(self._sizes, reverse=True)
        leaps = [n for n, (a, b) in enumerate(pairwise(sizes), 1) if a > _BEYOND * b]
        cut = max((n for n in leaps if n <= len(sizes) - _SIZES), default=0)
        if not cut:
            return frozenset()
        count = sum(self._sizes[size][0] for size in sizes[:cut])
        rows = sorted(row for size in sizes[:cut] for row in self._sizes[size][1])[:MAX_NAMED]
        value, beyond = f"{rows[0][1]:.12g}", f"over {_BEYOND} times any other value"
        if count <= self._rows * FEW_PCT / 100:
            named = ", ".join(f"{each:.12g} at {rfc3339(time_s)}" for time_s, each in rows)
            more = f", ... ({count} in all)" * (count > MAX_NAMED)
            notes.append(f"{path}: passed over as {beyond}: {named}{more}")
            return frozenset(sizes[:cut])
        cause = f"{count} rows have a value such as {value}, which is {beyond}"
        if _MARKER.fullmatch(re.sub(r"\D", "", value)):
            raise refusal(path, None, f"{cause}; give --missing {value}")
        notes.append(f"{path}: {cause}; if they mark gaps, give --missing with the file's number")
        return frozenset()
