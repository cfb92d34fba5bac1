"""A damaged database: its writer replaces it, and a reader makes do with a copy."""

import logging
import os
import secrets
import sqlite3
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from gateway.flexframe.records import Alarm
from gateway.state import atomic
from gateway.store import files

Salvage = Callable[[Path, sqlite3.Connection], str]
"""Fills an empty database with what is left of a damaged one, and says what was lost."""

LEFT = ".left"
"""The suffix of a note of the rows that only the damaged file has."""

T = TypeVar("T")
_copies: dict[Path, tuple[tuple[int, int], sqlite3.Connection]] = {}


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def ask_for(path: Path) -> None:
    """The writer may never touch the page at which a reader has failed."""
    with suppress(OSError):
        beside(path, ".damaged").touch()


def is_asked_for(path: Path) -> bool:
    return os.path.lexists(beside(path, ".damaged"))


def replace(path: Path, salvage: Salvage) -> None:
    """Call with the database closed. The damaged file stays beside the new one."""
    draft = beside(path, ".draft")
    try:
        draft.unlink(missing_ok=True)
        beside(path, LEFT).unlink(missing_ok=True)
        if path.exists():
            with closing(_empty(draft)) as target:
                loss = salvage(path, target)
            atomic.sync(draft)
            atomic.create(beside(path, ".loss"), loss.encode())
            draft.rename(beside(path, ".whole"))
            atomic.sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)
    beside(path, ".damaged").unlink(missing_ok=True)
    finish(path)


def finish(path: Path) -> None:
    """Also before each opening, since a power cut may have come between these steps."""
    if not (whole := beside(path, ".whole")).exists():
        return
    name = f"{path.stem}.corrupt-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}.db"
    for suffix in ("-wal", "-shm", "", ".loss", LEFT):
        if (part := beside(path, suffix)).exists():
            part.rename(path.with_name(name + suffix))
    atomic.sync(path.parent)
    whole.rename(path)
    atomic.sync(path.parent)


def set_aside(path: Path) -> list[Path]:
    """The oldest first."""
    try:
        found = path.parent.glob(f"{path.stem}.corrupt-*.db")
        return sorted(found, key=lambda each: (each.stat().st_ctime_ns, each))
    except OSError:
        return []


def delete(path: Path) -> None:
    for suffix in ("-wal", "-shm", "", ".loss"):
        beside(path, suffix).unlink(missing_ok=True)


def is_copied(aside: Path) -> bool:
    """Whether a repair has taken all that could be read from it, and that was something."""
    with suppress(OSError, ValueError):
        loss = beside(aside, ".loss").read_text()
        return loss != files.NOTHING_LEFT and not beside(aside, LEFT).exists()
    return False


def empty(aside: Path) -> None:
    """Frees the space of a file that was set aside. Its name stays, and with it its alarm."""
    beside(aside, LEFT).unlink(missing_ok=True)
    for suffix in ("-wal", "-shm"):
        beside(aside, suffix).unlink(missing_ok=True)
    os.truncate(aside, 0)


def alarms(path: Path, code: str, subject: str | None = None) -> list[Alarm]:
    """It stands until the damaged file is moved away."""
    for aside in set_aside(path)[-1:]:
        loss = "its rows were not salvaged"
        with suppress(OSError, ValueError):
            loss = beside(aside, ".loss").read_text()
            if not aside.stat().st_size and loss != files.NOTHING_LEFT:
                loss += "; the old file held nothing unsent, and was emptied to make room"
        message = f"{path.name} was damaged: {loss}; check the disk, then move {aside} away"
        if needed := [str(each) for each in set_aside(path) if beside(each, LEFT).exists()]:
            message = (
                f"{path.name} was damaged: {loss}; check the disk. The oldest samples are read and "
                f"sent from {' and '.join(needed)}, so move that away only when they are sent, "
                "and exported if you need them"
            )
        return [Alarm(code=code, subject=subject, message=message)]
    return []


def _empty(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    for pragma in (f"page_size = {files.PAGE_BYTES}", "journal_mode = MEMORY", "synchronous = OFF"):
        connection.execute(f"PRAGMA {pragma}")
    return connection


class Reader:
    """Reads from any process. At the first damage it goes on in a temporary, salvaged copy."""

    def __init__(self, path: Path, salvage: Salvage) -> None:
        self._path, self._salvage, self._inode = path, salvage, path.stat().st_ino
        self._original: sqlite3.Connection | None = None
        self._copy: sqlite3.Connection | None = None

    def read(self, job: Callable[[sqlite3.Connection], T], *, at_once: bool = False) -> T:
        """`job` may run twice, and `at_once` sees no commit meanwhile. Raises StoreError."""
        if self._original and not self._copy and self._original.in_transaction:
            return job(self._original)  # Part of another job, which must start again as a whole.
        try:
            if not self._copy:
                try:
                    db = self._connect()
                    with files.snapshot(db) if at_once else nullcontext():
                        return job(db)
                except Exception as error:
                    if not files.is_corruption(error):
                        raise
                    self._copy = self._salvaged()
            return job(self._copy)
        except (sqlite3.Error, OSError, ValueError, TypeError, LookupError) as error:
            raise files.StoreError(f"cannot read {self._path}: {error}") from error

    def join_others(self) -> None:
        """Goes on in the copy, if another reader of this process has had to make one."""
        with suppress(OSError):
            if (made := _copies.get(self._path)) and made[0] == self._version():
                self._copy = made[1]

    def _version(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_ino, status.st_mtime_ns

    def close(self) -> None:
        original, self._original = self._original, None
        if original:
            original.close()

    def _connect(self) -> sqlite3.Connection:
        if not self._original:
            self._original = files.connect_read_only(self._path)
            if not files.check_format(self._original, self._path):
                tables = "SELECT 1 FROM sqlite_master WHERE name NOT GLOB '*sqlite_*'"
                if not self._original.execute(tables).fetchone():
                    raise files.StoreError(f"nothing has been recorded in {self._path}")
        return self._original

    def _salvaged(self) -> sqlite3.Connection:
        """One command reads a database several times, so the copy is kept for the process."""
        version = self._version()
        if self._path not in _copies or _copies[self._path][0] != version:
            copy = _empty("")  # SQLite deletes it however the process ends.
            if self._original:  # An open read keeps a running daemon from changing the file.
                with suppress(sqlite3.Error):
                    self._original.execute("BEGIN")
                    self._original.execute("PRAGMA user_version").fetchone()
            try:
                loss = self._salvage(self._path, copy)
            finally:
                self.close()
            if loss == files.NOTHING_LEFT:
                copy.close()
                raise files.StoreError(f"cannot read {self._path}: it is damaged, and {loss}")
            loss = loss.replace(files.REPAIR_LOST, "this reading skipped", 1)
            text = "%s is damaged: %s; the file is unchanged until the daemon repairs it"
            logging.getLogger(__name__).warning(text, self._path, loss)
            _copies[self._path] = version, copy
            if self._path.stat().st_ino == self._inode:
                ask_for(self._path)
        return _copies[self._path][1]
