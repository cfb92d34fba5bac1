"""The one thread that touches the database, and what it does when the database fails."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import structlog

from gateway.flexframe.records import Alarm
from gateway.store import files
from gateway.store.database import Database

T = TypeVar("T")
log = structlog.get_logger()


class Worker:
    """No call raises: one that fails returns None, and leaves its reason in `fault`."""

    def __init__(self, path: Path) -> None:
        self.database: Database | None = None
        self.fault: Alarm | None = None
        self.set_aside: Path | None = None
        self._path = path
        self._corrupt = False
        self._thread = ThreadPoolExecutor(1, "store")

    async def open(self) -> Database | None:
        return await asyncio.wrap_future(self._thread.submit(self._open))

    async def call(self, work: Callable[[Database], T]) -> T | None:
        return await asyncio.wrap_future(self._thread.submit(self._call, work))

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._close))
        self._thread.shutdown(wait=False)

    def _open(self) -> Database | None:
        for _ in range(2):
            try:
                if self._corrupt:
                    files.set_aside(self._path)
                    self._corrupt = False
                self.set_aside = files.newest_set_aside(self._path)
                self.database = Database(self._path)
            except Exception as error:
                self._fail(error)
            if not self._corrupt:
                break
        return self.database

    def _call(self, work: Callable[[Database], T]) -> T | None:
        try:
            if self.set_aside and not self.set_aside.exists():
                self.set_aside = files.newest_set_aside(self._path)
            return work(self.database) if self.database else None
        except Exception as error:
            self._fail(error)
            return None

    def _fail(self, error: Exception) -> None:
        if files.is_corruption(error):
            if not self._corrupt:
                log.warning("database is corrupt", path=str(self._path), cause=str(error))
            self._corrupt = True
        elif isinstance(error, files.NewerFormatError):
            self.fault = Alarm(code="store_newer_format", message=f"nothing is recorded: {error}")
        else:
            message = f"cannot write {self._path} ({error}); check the disk's space and permissions"
            self.fault = Alarm(code="store_unwritable", message=message)
        # These two are surely rolled back, and the outbox can still be read. After any other,
        # only opening the file again tells what reached the disk.
        if files.result_code(error) not in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_BUSY):
            self._close()

    def _close(self) -> None:
        database, self.database = self.database, None
        if database:
            with suppress(sqlite3.Error):
                database.close()
