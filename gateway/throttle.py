"""Keeps a peer that repeats itself from flooding the log."""

import math
import time


class Throttle:
    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._passed_at: dict[str, float] = {}

    def is_due(self, kind: str) -> bool:
        """Once in each period for each kind of line. The kinds must be few."""
        now = time.monotonic()
        if now - self._passed_at.get(kind, -math.inf) < self._every_s:
            return False
        self._passed_at[kind] = now
        return True
