"""Where the database lies, which format it has, and what is done with a damaged one."""

import secrets
import sqlite3
from datetime import UTC, datetime
from pathlib import Path

FORMAT_VERSION = 1
"""Rises when an older release could no longer use the file safely."""
OPEN_ORDERS = "SELECT body FROM orders WHERE is_open"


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


def connect_read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)


def check_format(connection: sqlite3.Connection, path: Path) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format {version}, and this release knows format {FORMAT_VERSION}; "
            "upgrade dergate, or move the file away"
        )


def result_code(error: BaseException) -> int:
    """SQLite's primary result code, or 0 for any other error."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_corruption(error: BaseException) -> bool:
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
    return isinstance(error, CorruptError) or result_code(error) in damage


def set_aside(path: Path) -> None:
    name = f"{path.stem}.corrupt-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}.db"
    # The log goes first: left behind by a power cut, it would meet the new database.
    for suffix in ("-wal", "-shm", ""):
        part = path.with_name(path.name + suffix)
        if part.exists():
            part.rename(path.with_name(name + suffix))


def newest_set_aside(path: Path) -> Path | None:
    return max(path.parent.glob(f"{path.stem}.corrupt-*.db"), default=None)
