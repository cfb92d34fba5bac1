"""The 10 Hz samples around disturbances, in compressed chunks in a database of their own.

They are no part of the outbox, and a failure here costs nothing else.
"""

import asyncio
import json
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pydantic_core import from_json
from sqlite_utils import Database, Migrations

from gateway.config.store import StoreSettings
from gateway.flexframe.records import Alarm, Sample
from gateway.store import files, repair, retention, wreck
from gateway.store.room import Room

SHARE_OF_SIZE = 0.1

T = TypeVar("T")

migrations = Migrations("detail")


@migrations()
def chunks(db: Database) -> None:
    db.execute("CREATE TABLE chunks (start_s REAL NOT NULL, end_s REAL NOT NULL, body BLOB)")
    db.execute("CREATE INDEX chunks_by_time ON chunks (start_s)")
    db.execute("PRAGMA user_version = 1")


def _salvage(path: Path, target: sqlite3.Connection) -> str:
    migrations.apply(Database(target, execute_plugins=False))
    with wreck.opened(path, target, rows_change=False) as old:
        loss = old.copy("chunks", lambda row: zlib.decompress(row[2]))
    return wreck.in_words(chunk=loss)


def unix_s(sample: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(sample["time"]).timestamp()


class DetailWriter:
    """`add` blocks, and never raises."""

    def __init__(self, state_dir: Path, settings: StoreSettings) -> None:
        self._path, self._settings = files.detail_path(state_dir), settings
        self._room = Room(state_dir)
        self._faults: list[Alarm] = []
        self._damage = self._damage_alarms()
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "detail")

    def change_to(self, settings: StoreSettings) -> None:
        self._settings = settings

    def add_soon(self, samples: list[Sample]) -> None:
        self._thread.submit(self.add, samples)

    async def finish(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self.close))

    @property
    def alarms(self) -> list[Alarm]:
        self._damage = self._damage and self._damage_alarms()
        return self._faults + self._damage

    def add(self, samples: list[Sample]) -> None:
        is_damaged = repair.is_asked_for(self._path)
        for _ in range(2):  # The first may only find that the file must be repaired.
            try:
                repair.finish(self._path)
                if self._room.for_history < 0:
                    raise OSError("the disk is full")
                if is_damaged:
                    repair.replace(self._path, _salvage)
                    self._damage = self._damage_alarms()
                self._add(samples)
                self._faults = []
                return
            except (sqlite3.Error, OSError, ValueError, files.StoreError) as error:
                message = f"the 10 Hz record of a disturbance could not be stored: {error}"
                self._faults = [Alarm(code="detail_unwritable", message=message)]
                is_damaged = files.is_corruption(error)
            finally:
                # An open file would keep its space when it is deleted to make room for orders.
                with suppress(sqlite3.Error):
                    self.close()

    def _damage_alarms(self) -> list[Alarm]:
        return repair.alarms(self._path, "store_corrupt", self._path.name)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _add(self, samples: list[Sample]) -> None:
        if self._connection is None:
            self._connection = sqlite3.connect(self._path, timeout=1)
            files.check_format(self._connection, self._path)
            self._connection.execute(f"PRAGMA page_size = {files.PAGE_BYTES}")
            self._connection.execute("PRAGMA journal_mode = WAL")
            migrations.apply(Database(self._connection, execute_plugins=False))
        body = zlib.compress(json.dumps(samples, separators=(",", ":")).encode())
        times = [unix_s(sample) for sample in samples]
        oldest = "SELECT rowid FROM chunks ORDER BY rowid LIMIT 2"
        with self._connection as db:
            # Two at a time, so that a clock which leaps ahead cannot empty the record.
            is_full = retention.used_bytes(db) > SHARE_OF_SIZE * self._settings.max_size_mb * 1e6
            before_s = times[0] - self._settings.retention_days * 86400
            query = f"DELETE FROM chunks WHERE rowid IN ({oldest}) AND (? OR end_s < ?)"
            db.execute(query, (is_full, before_s))
            db.execute("INSERT INTO chunks VALUES (?, ?, ?)", (min(times), max(times), body))


def read_detail(state_dir: Path, start_s: float, end_s: float) -> Iterator[dict[str, Any]]:
    samples = read_chunks(state_dir, start_s, end_s, lambda chunks: from_json(chunks[0]))
    return (each for each in samples if start_s <= unix_s(each) < end_s)


def read_chunks(
    state_dir: Path,
    start_s: float,
    end_s: float,
    unpack: Callable[[list[bytes]], list[T]],
    count: int = 1,
) -> Iterator[T]:
    """`unpack` gets up to `count` chunks at a time, each a JSON list of samples. They come in order
    of their starts, and may reach beyond the period."""
    path = files.detail_path(state_dir)
    if not path.exists():
        return

    def step(rowids: list[tuple[int]], db: sqlite3.Connection) -> list[T]:
        body = "SELECT body FROM chunks WHERE rowid = ?"
        rows = [row for rowid in rowids for row in db.execute(body, rowid)]
        try:
            return unpack([zlib.decompress(row[0]) for row in rows]) if rows else []
        except zlib.error as error:
            raise files.CorruptError(f"a 10 Hz record is damaged: {error}") from error

    query = "SELECT rowid FROM chunks WHERE start_s < ? AND end_s >= ? ORDER BY start_s"
    with closing(repair.Reader(path, _salvage)) as reader:
        rowids = reader.read(lambda db: db.execute(query, (end_s, start_s)).fetchall())
        for first in range(0, len(rowids), count):
            yield from reader.read(partial(step, rowids[first : first + count]))
