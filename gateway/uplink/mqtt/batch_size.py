"""How much of a backlog to send at once.

Whatever is sent next waits behind the batch on the wire. So batches start small, and grow only
while the link carries them in a fraction of a second beyond its bare round trip.
"""

import math

_SMALLEST_BYTES = 2000
_GROW_BELOW_S = 0.2
_SHRINK_ABOVE_S = 0.5


class BatchSize:
    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._smallest_bytes = self.bytes = min(_SMALLEST_BYTES, limit_bytes)
        self._round_trip_s = math.inf

    def delivered(self, size_bytes: int, took_s: float) -> None:
        self._round_trip_s = min(self._round_trip_s, took_s)
        queued_s = took_s - self._round_trip_s
        if queued_s > _SHRINK_ABOVE_S:
            self.bytes = max(self._smallest_bytes, self.bytes // 2)
        elif queued_s < _GROW_BELOW_S:
            # A batch that was not full says nothing about a larger one.
            self.bytes = min(self._limit_bytes, max(self.bytes, 2 * size_bytes))

    def denied(self) -> None:
        self.bytes = self._smallest_bytes
