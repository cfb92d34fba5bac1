"""Stores each sample exactly once. A batch is acknowledged only when it is on disk."""

import contextlib
import queue
import threading
import time
import zlib
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import structlog
from pydantic_core import from_json

from aggregator.store.database import Database, DatabaseError
from aggregator.store.packing import Fields
from aggregator.store.writer import ROWS_A_COMMIT, Sample, Writer

LEAVES = "samples", "samples/gzip"
MAX_BATCH_BYTES = 4_000_000
MAX_NAME_LENGTH = 256
GATHER_S, QUIET_S = 0.2, 0.005
"""A commit waits for more batches while they keep coming. A full window at the broker ends that."""
RETRY_S = 2.0

log = structlog.get_logger()


class Batch(NamedTuple):
    site: str
    payload: bytes
    is_packed: bool
    acknowledge: Callable[[], object]


class Archive:
    def __init__(self, database: Database, retention_days: float) -> None:
        self.stored = self.repeated = self.expired = self.unreadable = 0
        self.fault: str | None = None
        self.is_idle = True
        # The broker's window of unacknowledged messages is what bounds this.
        self.waiting: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        self._writer, self._keep_s = Writer(database.dialect), retention_days * 86400

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            batches, samples = self._gather()
            self.is_idle = not batches
            while samples and not self._store(samples):
                if stop.wait(RETRY_S):
                    return
            for batch in batches:
                batch.acknowledge()

    def _gather(self) -> tuple[list[Batch], list[Sample]]:
        batches: list[Batch] = []
        samples: list[Sample] = []
        until = time.monotonic() + GATHER_S
        with contextlib.suppress(queue.Empty):
            while len(samples) < ROWS_A_COMMIT and time.monotonic() < until:
                if batches and self.waiting.empty():
                    time.sleep(QUIET_S)
                batches.append(self.waiting.get(block=not batches, timeout=GATHER_S))
                samples += self._kept(self._read(batches[-1]))
        return batches, samples

    def _read(self, batch: Batch) -> list[Sample]:
        """A batch that cannot be read never will be, so it is counted and dropped."""
        try:
            payload = batch.payload
            if batch.is_packed:
                payload = zlib.decompressobj(wbits=31).decompress(payload, MAX_BATCH_BYTES)
            found = from_json(payload[:MAX_BATCH_BYTES], allow_inf_nan=False)
            stream, samples = found["stream"], []
            if not (_is_name(batch.site) and _is_name(stream)):
                raise ValueError
            for sample in found["samples"]:
                seq, at = sample.pop("seq"), datetime.fromisoformat(sample.pop("time"))
                if not (type(seq) is int and 0 < seq < 2**63):
                    raise ValueError
                time_us = round(at.timestamp() * 1e6)
                samples.append(Sample(batch.site, stream, seq, time_us, Fields.of(sample)))
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, zlib.error):
            self.unreadable += 1
            return []
        return samples

    def _kept(self, samples: list[Sample]) -> list[Sample]:
        now_s = time.time()
        kept = [each for each in samples if abs(each.time_us / 1e6 - now_s) <= self._keep_s]
        if len(kept) < len(samples) and not self.expired:
            log.warning("samples beyond retention_days are dropped", site=samples[0].site)
        self.expired += len(samples) - len(kept)
        return kept

    def _store(self, samples: list[Sample]) -> bool:
        try:
            new = self._writer.store(samples)
        except DatabaseError as error:
            if self.fault is None:
                log.error("samples cannot be stored, and wait at the broker", cause=str(error))
            self.fault = str(error)
            return False
        self.fault, self.stored = None, self.stored + new
        self.repeated += len(samples) - new
        return True


def _is_name(name: object) -> bool:
    return isinstance(name, str) and len(name) <= MAX_NAME_LENGTH and "\0" not in name
