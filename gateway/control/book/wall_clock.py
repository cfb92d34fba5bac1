"""Whether the wall clock is known to be wrong: it shows a time that has already been."""

TOLERANCE_S = 2.0
TRUST_AFTER_S = 60.0
"""The earlier time may have been the wrong one. A clock synchronised for this long decides."""


class WallClock:
    def __init__(self, latest_s: float) -> None:
        self.behind_s = 0.0
        self._latest_s = latest_s
        self._synced_since: float | None = None

    def observe(self, now: float, wall_s: float, is_synced: bool) -> None:
        if wall_s < self._latest_s - TOLERANCE_S:
            if not is_synced or self._synced_since is None:
                self._synced_since = now if is_synced else None
            if self._synced_since is None or now - self._synced_since < TRUST_AFTER_S:
                self.behind_s = self._latest_s - wall_s
                return
            self._latest_s = wall_s
        self._latest_s = max(self._latest_s, wall_s)
        self.behind_s, self._synced_since = 0.0, None
