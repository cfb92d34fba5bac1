"""A process that only stores samples. The broker shares them among all such processes."""

import threading
import time
from collections.abc import Callable

import structlog
from paho.mqtt.client import MQTTMessage

from aggregator.link.connection import Connection
from aggregator.settings import PoolFile
from aggregator.store.archive import LEAVES, Archive, Batch
from aggregator.store.database import Database

DRAINED_S = 5.0
REPORT_S = 900.0

log = structlog.get_logger()


class Ingest:
    def __init__(self, settings: PoolFile, name: str, retires: bool = False) -> None:
        """One that `retires` leaves the group, stores what is still queued for it, and ends."""
        mqtt, table = settings.mqtt, settings.pool
        self._database = Database(table.state_dir, table.database_url)
        self._archive = Archive(self._database, table.retention_days)
        self._prefix, self._retires = f"{mqtt.topic_prefix}/", retires
        self._heard_at = time.monotonic()
        topics = [
            f"$share/dergate-pool-{table.id}/{self._prefix}{site}/{leaf}"
            for site in table.sites or ["+"]
            for leaf in LEAVES
        ]
        client_id = f"{mqtt.client_id or f'dergate-pool-{table.id}'}-ingest-{name}"
        self._connections = [
            Connection(
                mqtt,
                broker,
                f"{client_id}-fallback" if number else client_id,
                [] if retires else [(topic, 1) for topic in topics],
                self._hear,
                left_to_group=topics if retires else (),
            )
            for number, broker in enumerate(mqtt.brokers)
        ]

    def run(self, stop: threading.Event) -> None:
        watcher = threading.Thread(target=self._watch, args=(stop,))
        for each in self._connections:
            each.start()
        watcher.start()
        try:
            self._archive.run(stop)
        finally:
            stop.set()
            watcher.join()
            for each in self._connections:
                each.stop()
            self._database.close()
            self._report()

    def _watch(self, stop: threading.Event) -> None:
        told_at = time.monotonic()
        while not stop.wait(0.2):
            is_connected = all(each.is_connected for each in self._connections)
            if not (is_connected and self._archive.is_idle):
                self._heard_at = time.monotonic()
            if self._retires and time.monotonic() - self._heard_at > DRAINED_S:
                log.info("retired: the broker queues nothing more under this name")
                stop.set()
            if time.monotonic() - told_at > REPORT_S:
                told_at = time.monotonic()
                self._report()

    def _report(self) -> None:
        counts = ("stored", "repeated", "expired", "unreadable")
        log.info("samples since the start", **{key: getattr(self._archive, key) for key in counts})

    def _hear(self, got: MQTTMessage, acknowledge: Callable[[], object]) -> None:
        self._heard_at = time.monotonic()
        site, _, leaf = got.topic.removeprefix(self._prefix).partition("/")
        # The session may still hold the subscriptions of an earlier prefix.
        if got.topic.startswith(self._prefix) and leaf in LEAVES:
            batch = Batch(site, bytes(got.payload), leaf != "samples", acknowledge)
            self._archive.waiting.put(batch)
        else:
            acknowledge()
