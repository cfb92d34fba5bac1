"""The one thread that touches the database, and what it does when the database fails."""

import asyncio
import math
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import count
from pathlib import Path
from time import monotonic
from typing import TypeVar

import structlog

from gateway.flexframe.records import Alarm
from gateway.store import files, repair
from gateway.store.database import Database
from gateway.store.pages import has_hidden_damage
from gateway.store.room import Room
from gateway.store.rows import Kind
from gateway.store.salvage import salvage_history

MAKE_ROOM_S = 10.0
_REPAIRS_AN_HOUR = 3

T = TypeVar("T")
log = structlog.get_logger()


class Worker:
    """No call raises: one that fails returns None, and leaves its reason in `fault`."""

    def __init__(self, path: Path) -> None:
        self.database: Database | None = None
        self.fault: Alarm | None = None
        self.damage: list[Alarm] = []
        self._path, self._room = path, Room(path.parent)
        self._corrupt = self._is_log_checked = self._was_short = False
        self._repairs = deque([-math.inf] * _REPAIRS_AN_HOUR, _REPAIRS_AN_HOUR)
        self._thread = ThreadPoolExecutor(1, "store")

    async def open(self) -> Database | None:
        return await asyncio.wrap_future(self._thread.submit(self._open))

    async def call(self, work: Callable[[Database], T]) -> T | None:
        return await asyncio.wrap_future(self._thread.submit(self._call, work))

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._close))
        self._thread.shutdown(wait=False)

    def make_room(self, is_urgent: bool, *, outbox: bool) -> None:
        """For the thread that stores orders. It blocks, but not for as long as a repair takes."""
        with suppress(TimeoutError, RuntimeError):
            self._thread.submit(self._make_room, is_urgent, outbox).result(MAKE_ROOM_S)

    async def make_way(self, sent: dict[Kind, int], *, outbox: bool, is_held_up: bool) -> bool:
        """After each commit. Only what has been sent goes. False if the disk needs nothing."""
        job = self._thread.submit(self._make_way, sent, outbox, is_held_up)
        return await asyncio.wrap_future(job)

    def _make_way(self, sent: dict[Kind, int], outbox: bool, is_held_up: bool) -> bool:
        room, before = self._room, self._room.for_orders
        is_held_up &= room.for_history < room.wanted // 8
        # For orders only once, since another program may take all that is freed.
        if is_due := is_held_up or (room.is_short and not self._was_short):
            self._drop(sent, unsent=False, outbox=outbox)
        if is_held_up and room.for_orders <= before and (database := self.database):
            with suppress(OSError):
                for aside in repair.set_aside(self._path):
                    if aside.stat().st_size and not database.needs(aside, sent):
                        repair.empty(aside)
                        log.warning("emptied, to make room for new records", path=str(aside))
                        break
        self._was_short = room.is_short
        return is_due

    def _drop(self, sent: dict[Kind, int], *, unsent: bool, outbox: bool) -> None:
        def give_room(database: Database) -> bool:
            database.give_room(sent, unsent=unsent, outbox=outbox)
            return True

        for _ in range(2):  # An I/O error closes the database, and it is opened anew.
            if self.database or (not self._corrupt and self._open(to_the_last=True)):
                if self._call(give_room):
                    return
                if self.database:
                    break
        is_sound = self._path.exists() and not (self._corrupt or repair.is_asked_for(self._path))
        if self._room.is_spent and is_sound:
            # Deleting takes room for the log, and there is none.
            self._close(has_failed=True)
            try:
                with closing(Database(self._path, in_place=True)) as database:
                    give_room(database)
            except Exception as error:
                self._fail(error)
            self._open(to_the_last=True)

    def _make_room(self, is_urgent: bool, outbox: bool) -> None:
        """What is least missed goes first, and unsent rows only if an order would be refused."""
        room = self._room
        self._drop({}, unsent=False, outbox=outbox)
        detail = files.detail_path(self._path.parent)
        if room.is_short:
            _delete(detail)
            room.fill()
        if is_urgent:
            for path in (*repair.set_aside(detail), *repair.set_aside(self._path)):
                if not room.fits_an_order:
                    _delete(path)
                    room.fill()
            if not room.fits_an_order:
                self._drop({}, unsent=True, outbox=outbox)

    def _open(self, *, to_the_last: bool = False) -> Database | None:
        if not self._is_log_checked:
            self._is_log_checked, self._corrupt = True, has_hidden_damage(self._path)
        for _ in range(2):
            try:
                self.database = self.database or self._room.borrowing(
                    self._repair_and_open,
                    to_the_last=to_the_last or self._corrupt,
                    at_once=self._corrupt,
                )
            except Exception as error:
                self._fail(error)
            if not self._corrupt:
                break
        self.damage = repair.alarms(self._path, "store_corrupt")
        if self._corrupt and not self.damage:
            message = f"{self._path} is damaged, and cannot be repaired until the disk takes it"
            self.damage = [Alarm(code="store_corrupt", message=message)]
        self._room.fill()
        return self.database

    def _repair_and_open(self) -> Database:
        repair.finish(self._path)
        if self._corrupt:
            if monotonic() - self._repairs[0] < 3600:
                raise files.StoreError("it is damaged again after each repair")
            message = f"{self._path} is damaged, and is being repaired; records wait meanwhile"
            self.damage = [Alarm(code="store_corrupt", message=message)]
            room_bytes = max(self._room.for_history, self._room.for_orders // 4)
            repair.replace(self._path, partial(salvage_history, room_bytes=room_bytes))
            self._repairs.append(monotonic())
            self._corrupt = False
        return Database(self._path)

    def _call(self, work: Callable[[Database], T]) -> T | None:
        try:
            if self.damage and not self._corrupt:
                self.damage = repair.alarms(self._path, "store_corrupt")
            if not (database := self.database):
                return None
            if repair.is_asked_for(self._path):
                raise files.CorruptError("a reader has found damage")
            return self._with_room(database, work)
        except Exception as error:
            self._fail(error)
            return None

    def _with_room(self, database: Database, work: Callable[[Database], T]) -> T:
        """Where something else has filled the disk, it takes room to empty the log."""
        tries = count()
        self._room.fill()  # Not within `work`, which would take back what it is lent.

        def attempt() -> T:
            if next(tries):
                database.empty_log()
            return work(database)

        return self._room.borrowing(attempt, lambda e: files.result_code(e) == sqlite3.SQLITE_FULL)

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
        if not files.is_rolled_back(error):
            self._close(has_failed=True)

    def _close(self, *, has_failed: bool = False) -> None:
        database, self.database = self.database, None
        if database:
            with suppress(sqlite3.Error):
                database.close(has_failed=has_failed)


def _delete(path: Path) -> None:
    with suppress(OSError):
        if path.exists():
            repair.delete(path)
            log.warning("deleted, to make room for orders", path=str(path))
