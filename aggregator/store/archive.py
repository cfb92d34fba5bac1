"""Stores each sample exactly once. A batch is acknowledged only when it is on disk."""

import json
import queue
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from typing import NamedTuple

import structlog
from pydantic_core import from_json

from aggregator.store.database import Database

MAX_BATCH_BYTES = 4_000_000
BATCHES_A_COMMIT = 2000
PRUNE_ROWS = 5000
RETRY_S = 2.0

log = structlog.get_logger()
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
Row = tuple[str, str, int, float, str]


class Batch(NamedTuple):
    site: str
    payload: bytes
    is_packed: bool
    acknowledge: Callable[[], object]


class Archive:
    def __init__(self, database: Database, retention_days: float) -> None:
        self.stored = self.repeated = self.unreadable = 0
        self.fault: str | None = None
        # The broker's window of unacknowledged messages is what bounds this.
        self.waiting: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        self._database, self._keep_s = database, retention_days * 86400

    def run(self, stop: threading.Event) -> None:
        with closing(self._database.connect()) as db:
            while not stop.is_set():
                try:
                    batches = [self.waiting.get(timeout=0.2)]
                except queue.Empty:
                    continue
                while len(batches) < BATCHES_A_COMMIT and not self.waiting.empty():
                    batches.append(self.waiting.get())
                rows = [row for batch in batches for row in self._rows(batch)]
                while not self._store(db, rows):
                    if stop.wait(RETRY_S):
                        return
                for batch in batches:
                    batch.acknowledge()

    def _rows(self, batch: Batch) -> list[Row]:
        """A batch that cannot be read never will be, so it is counted and dropped."""
        try:
            payload = batch.payload
            if batch.is_packed:
                payload = zlib.decompressobj(wbits=31).decompress(payload, MAX_BATCH_BYTES)
            found = from_json(payload[:MAX_BATCH_BYTES], allow_inf_nan=False)
            stream, rows = found["stream"], []
            for sample in found["samples"]:
                seq, at = sample.pop("seq"), datetime.fromisoformat(sample.pop("time"))
                if not (isinstance(stream, str) and type(seq) is int and 0 < seq < 2**63):
                    raise ValueError
                rows.append((batch.site, stream, seq, at.timestamp(), _to_json(sample)))
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, zlib.error):
            self.unreadable += 1
            return []
        return rows

    def _store(self, db: sqlite3.Connection, rows: list[Row]) -> bool:
        oldest = f"SELECT rowid FROM samples ORDER BY rowid LIMIT {min(2 * len(rows), PRUNE_ROWS)}"
        try:
            with db:
                new = db.executemany(
                    "INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?, ?)", rows
                ).rowcount
                # A time far ahead is a wrong clock, and must not stop all that follows from ageing.
                query = f"DELETE FROM samples WHERE rowid IN ({oldest}) AND abs(time_s - ?) > ?"
                db.execute(query, (time.time(), self._keep_s))
        except sqlite3.Error as error:
            if self.fault is None:
                log.error("samples cannot be stored, and wait at the broker", cause=str(error))
            self.fault = str(error)
            return False
        self.fault, self.stored = None, self.stored + max(new, 0)
        self.repeated += len(rows) - max(new, 0)
        return True
