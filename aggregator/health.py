"""Whether the broker, the database and each of the pool's threads work."""

import threading
import time
from collections.abc import Callable

import structlog

from aggregator.link.broker_link import Link
from aggregator.model import Entry
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry

PROBE_S = 2.0
SLOW_WRITE_S = 10.0
STALL_S = 120.0
"""The dispatcher may solve for 25 s for each of several orders."""

log = structlog.get_logger()
Task = Callable[[threading.Event], None]


class Probe(Entry):
    """Only a write shows that the disk is full, or the database read-only."""

    kind = "probes"


class Stop(threading.Event):
    """A thread that goes on asking whether to stop is not stuck."""

    def __init__(self) -> None:
        super().__init__()
        self.asked_at = time.monotonic()

    def is_set(self) -> bool:
        self.asked_at = time.monotonic()
        return super().is_set()

    def wait(self, timeout: float | None = None) -> bool:
        super().wait(timeout)
        return self.is_set()


class Worker(threading.Thread):
    """A pool that has stopped storing or dispatching must not go on looking well."""

    def __init__(self, task: Task, on_failure: Callable[[], None]) -> None:
        super().__init__(name=task.__qualname__.removesuffix(".run"))
        self.stop, self._task, self._on_failure = Stop(), task, on_failure

    def run(self) -> None:
        try:
            self._task(self.stop)
        except Exception:
            log.exception("the pool failed", thread=self.name)
            self._on_failure()

    @property
    def fault(self) -> str | None:
        if not self.is_alive():
            return f"{self.name} has ended"
        is_stuck = time.monotonic() - self.stop.asked_at > STALL_S
        return f"{self.name} has been stuck for over {STALL_S:g} s" if is_stuck else None


class Health:
    def __init__(
        self, link: Link, database: Database, store_fault: Callable[[], str | None]
    ) -> None:
        self.workers: list[Worker] = []
        self._link, self._database, self._store_fault = link, database, store_fault
        self._write_fault: str | None = None
        self._writing_since: float | None = None

    def faults(self) -> dict[str, str | None]:
        """Each part, and what is wrong with it. One sound broker is enough."""
        brokers = [f"{each.url}: {each.fault}" for each in self._link.connections if each.fault]
        threads = [fault for each in self.workers if (fault := each.fault)]
        since = self._writing_since
        is_slow = since is not None and time.monotonic() - since > SLOW_WRITE_S
        slow = f"a write has waited for over {SLOW_WRITE_S:g} s" if is_slow else None
        return {
            "broker": "; ".join(brokers) if len(brokers) == len(self._link.connections) else None,
            "database": self._store_fault() or self._write_fault or slow,
            "threads": "; ".join(threads) or None if self.workers else "they have not started",
        }

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.probe()
            stop.wait(PROBE_S)

    def probe(self) -> None:
        self._writing_since = time.monotonic()
        try:
            with Registry.opened(self._database, writes=True) as registry:
                registry.put(Probe(ref="health", name=str(time.time())))
            self._write_fault = None
        except DatabaseError as error:
            self._write_fault = str(error)
        self._writing_since = None
