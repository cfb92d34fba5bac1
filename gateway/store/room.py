"""Room on the disk that is kept for orders: a file that holds nothing, and shrinks when needed."""

import ctypes
import os
import re
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gateway.state import reserve
from gateway.store import files
from gateway.store.pages import Pages

MAX_BYTES = 8_000_000
_LARGEST_ORDER_BYTES = 1_000_000
"""Once in the log and once in the file, with room to spare."""
_KEEP_SIZE_AND_PUNCH_HOLE = 3
_lending = threading.RLock()

T = TypeVar("T")


class Room:
    def __init__(self, state_dir: Path) -> None:
        self._path = reserve.path(state_dir)

    @property
    def wanted(self) -> int:
        return min(MAX_BYTES, self._disk()[0] // 4)

    @property
    def for_orders(self) -> int:
        return self._disk()[1] + self._held()

    @property
    def for_history(self) -> int:
        """It leaves a little besides, for the small files of the state folder."""
        return self.for_orders - self.wanted * 9 // 8

    @property
    def is_short(self) -> bool:
        return self.for_orders < self.wanted // 2

    @property
    def is_spent(self) -> bool:
        return self.for_orders < self.wanted // 8

    @property
    def fits_an_order(self) -> bool:
        return self.for_orders >= min(self.wanted // 2, _LARGEST_ORDER_BYTES)

    def fill(self) -> None:
        """As far as the disk allows."""
        with _lending, suppress(OSError):
            if (size := min(self.wanted, self.for_orders) // 4096 * 4096) > self._held():
                with self._path.open("ab") as file:
                    os.posix_fallocate(file.fileno(), 0, size)

    def borrowing(
        self,
        job: Callable[[], T],
        may_retry: Callable[[Exception], bool] = lambda _: True,
        *,
        to_the_last: bool = False,
        at_once: bool = False,
    ) -> T:
        """Tries `job` with ever more room, since another program may take all that is lent.

        The last eighth is kept for dropping history, which itself takes room, unless `to_the_last`.
        """
        kept, size, is_last = 0 if to_the_last else self.wanted // 8, 0, False
        while True:
            try:
                if not size:
                    return job()
                with _lending:
                    try:
                        is_last = self._lend(size, kept) or size >= MAX_BYTES
                        return job()
                    finally:
                        self.fill()
            except Exception as error:
                if is_last or not (self.could_help(error) and may_retry(error)):
                    raise
            size = MAX_BYTES if at_once else 2 * (size or reserve.STEP_BYTES)

    def could_help(self, error: BaseException) -> bool:
        """Under a quota the disk does not look full, and SQLite may report an I/O error."""
        if files.result_code(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            return True
        is_of_disk = isinstance(error, sqlite3.OperationalError | OSError)
        return reserve.is_lack_of_room(error) or (is_of_disk and self._disk()[1] < self.wanted // 8)

    def _lend(self, size: int, kept: int) -> bool:
        """Returns whether that was all that it may lend."""
        held = self._held()
        with suppress(OSError):
            os.truncate(self._path, min(held, max(kept, held - size)))
        return held - size <= kept

    def _held(self) -> int:
        try:
            return self._path.stat().st_size
        except OSError:
            return 0

    def _disk(self) -> tuple[int, int]:
        """Its size, and what is free. One that does not tell counts as empty."""
        with suppress(OSError):
            if (disk := os.statvfs(self._path.parent)).f_blocks:
                free = disk.f_bavail if os.geteuid() else disk.f_bfree
                return disk.f_blocks * disk.f_frsize, free * disk.f_frsize
        return 2**40, 2**40


def give_back_free_pages(handle: int) -> bool:
    """SQLite keeps the pages of deleted rows, and shrinking its file would take room to do.

    It never reads a leaf of its free list, so those can be holes. Call with the log checkpointed.
    Returns false where the file system has no holes, or the list is damaged.
    """
    pages = Pages(handle, {})
    if not (free := pages.free()) or not _punch(handle, pages.count * pages.size, 4096):
        return False
    for run in re.finditer(b"\1{4,}", free[1]):
        _punch(handle, (run.start() - 1) * pages.size, len(run[0]) * pages.size)
    os.fsync(handle)
    return True


def _punch(handle: int, start: int, length: int) -> bool:
    libc = ctypes.CDLL(None)
    fallocate = getattr(libc, "fallocate64", None) or libc.fallocate
    span = ctypes.c_int64(start), ctypes.c_int64(length)
    return not fallocate(handle, _KEEP_SIZE_AND_PUNCH_HOLE, *span)
