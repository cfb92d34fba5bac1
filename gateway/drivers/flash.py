"""What writes to a device's flash have cost, register by register. It has no I/O and no clock."""

import math
from collections import Counter
from collections.abc import Mapping

DAY_S = 86400
FREE_FAILURES = 3
"""After this many failures in a row, each doubles the wait for the next attempt."""


class FlashBudget:
    """Every attempt counts, since a write with no reply, or a refused one, may have been stored."""

    def __init__(self, writes_per_day: int, paid_until: Mapping[str, float]) -> None:
        self.attempts = 0
        self.paid_until = dict(paid_until)
        """By register, when the budget will have made up for its writes."""
        self._each_s = DAY_S / writes_per_day
        self._tried_at: dict[str, float] = {}
        self._failures = Counter[str]()

    def is_spent(self, now: float) -> bool:
        """A day's writes may come at once; then they return at the budget's rate."""
        return bool(self.paid_until) and max(self.paid_until.values()) - now > DAY_S

    def rested_s(self, place: str, now: float) -> float:
        return now - self._tried_at.get(place, -math.inf)

    def wait_s(self, place: str, now: float) -> float:
        """So a device that keeps refusing spends little, and is still tried again."""
        if (beyond := self._failures[place] - FREE_FAILURES) < 0:
            return 0.0
        return max(0.0, min(2.0 ** min(beyond, 20), self._each_s) - self.rested_s(place, now))

    def attempt(self, place: str, now: float) -> None:
        self.paid_until[place] = max(self.paid_until.get(place, now), now) + self._each_s
        self._tried_at[place], self.attempts = now, self.attempts + 1
        self._failures[place] += 1

    def succeeded(self, place: str) -> None:
        del self._failures[place]

    def end_waits(self) -> None:
        self._failures.clear()
