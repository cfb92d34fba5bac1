"""Where the databases lie, which format they have, and what their errors mean."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FORMAT_VERSION = 1
"""Rises when an older release could no longer use the file safely."""
OPEN_ORDERS = "SELECT body FROM orders WHERE is_open"
NOTHING_LEFT = "none of its rows could be read"
REPAIR_LOST = "the repair lost"
PAGE_BYTES = 1024
"""Every commit rewrites a handful of pages, so their size sets the wear on an SD card."""

_NO_WRITING = (
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)
_NONSENSE = re.compile(
    "unsupported file format|Could not decode|no such column|values were supplied|malformed JSON"
    "|no such table: (samples|events|layouts|orders|answers|chunks|gaps)|already exists"
)


class StoreError(Exception):
    """The database cannot be used. The message says why, for a person."""


class CorruptError(StoreError):
    pass


class NewerFormatError(StoreError):
    pass


def database_path(state_dir: Path) -> Path:
    return state_dir / "history.db"


def orders_path(state_dir: Path) -> Path:
    return state_dir / "orders.db"


def detail_path(state_dir: Path) -> Path:
    return state_dir / "detail.db"


def connect_read_only(path: Path) -> sqlite3.Connection:
    """Even a reader makes files beside the database, so a full disk needs ways that make none."""
    ways, log = ["", "&readonly_shm=1"], path.with_name(path.name + "-wal")
    if not (log.exists() and log.stat().st_size):
        ways.append("&immutable=1")
    while True:
        uri = f"{path.absolute().as_uri()}?mode=ro{ways.pop(0)}"
        connection = sqlite3.connect(uri, uri=True, isolation_level=None)
        try:
            connection.execute("PRAGMA user_version").fetchone()
        except sqlite3.Error as error:
            if result_code(error) in _NO_WRITING and ways:
                connection.close()
                continue
        return connection  # Any other failure comes again at its first use.


@contextmanager
def snapshot(connection: sqlite3.Connection) -> Iterator[None]:
    """Several reads that see the same commit."""
    connection.execute("SAVEPOINT reading")
    try:
        yield
    finally:
        with suppress(sqlite3.Error):
            connection.rollback()


def check_format(connection: sqlite3.Connection, path: Path) -> int:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format {version}, and this release knows format {FORMAT_VERSION}; "
            "upgrade dergate, or move the file away"
        )
    return int(version)


def result_code(error: BaseException) -> int:
    """SQLite's primary result code, or 0 for any other error."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_rolled_back(error: BaseException) -> bool:
    """After any other failure, only opening the file again tells what reached the disk."""
    return result_code(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_BUSY)


def is_corruption(error: BaseException) -> bool:
    """Damage that SQLite does not notice shows as a value, or a schema, that makes no sense."""
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
    if isinstance(error, sqlite3.Error):
        return result_code(error) in damage or bool(_NONSENSE.search(str(error)))
    return isinstance(error, CorruptError | ValueError | TypeError)
