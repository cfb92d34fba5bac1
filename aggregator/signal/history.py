"""Keeps the signal until a thread of its own has stored it, so that nothing waits for a disk."""

import math
import threading

import structlog

from aggregator.signal.terms import Area, Product
from aggregator.store import signals
from aggregator.store.database import Database, DatabaseError

STORE_S = 2.0
DOWN_S = 5.0
"""A pool that has not stepped for this long was down."""
MAX_WAITING = 100_000

log = structlog.get_logger()


class History:
    """Times are Unix times."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, threading.Lock()
        self._values: list[signals.Value] = []
        self._uptimes: list[tuple[int, int]] = []
        self._lost_until_s = -math.inf
        """While a value that found no room may be in force, the pool counts as down."""
        self._up_at_s = -math.inf

    def note(self, product: Product, area: Area, kw: float, at_s: float, lease_s: float) -> None:
        with self._lock:
            if len(self._values) < MAX_WAITING:
                value = signals.Value(product, _us(at_s), area or "", kw, _us(at_s + lease_s))
                self._values.append(value)
            else:
                self._lost_until_s = max(self._lost_until_s, at_s + lease_s)
                self._up_at_s = -math.inf

    def note_up(self, at_s: float) -> None:
        with self._lock:
            if at_s >= self._lost_until_s:
                goes_on = 0 <= at_s - self._up_at_s <= DOWN_S
                from_us = self._uptimes.pop()[0] if goes_on else _us(at_s)
                self._uptimes.append((from_us, _us(at_s)))
                self._up_at_s = at_s

    def store(self) -> None:
        """Raises DatabaseError, and then keeps everything for the next try."""
        with self._lock:
            values, uptimes = [*self._values], [*self._uptimes]
        signals.append(self._database, values, [*dict(uptimes).items()])
        with self._lock:
            del self._values[: len(values)]
            del self._uptimes[: len(uptimes[:-1])]

    def run(self, stop: threading.Event) -> None:
        is_over, has_failed = False, False
        while not is_over:
            is_over = stop.wait(STORE_S)
            try:
                self.store()
                has_failed = False
            except DatabaseError as error:
                if not has_failed:
                    log.warning("the signal's history cannot be stored", cause=str(error))
                has_failed = True


def _us(time_s: float) -> int:
    return round(time_s * 1e6)
