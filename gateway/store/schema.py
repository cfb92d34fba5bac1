"""The tables, and opening a database for writing. A released migration is never edited."""

import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

from sqlite_utils import Database, Migrations

from gateway.store import raised
from gateway.store.files import PAGE_BYTES, check_format, connect_read_only, result_code

migrations = Migrations("history")


@migrations()
def samples_and_events(db: Database) -> None:
    for statement in (
        "CREATE TABLE layouts (id INTEGER PRIMARY KEY, keys TEXT NOT NULL)",
        """CREATE TABLE samples (
            seq INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL,
            frequency_hz REAL, power_kw REAL, setpoint_kw REAL, baseline_kw REAL,
            layout INTEGER NOT NULL, rest TEXT NOT NULL)""",
        "CREATE INDEX samples_by_time ON samples (time_ms)",
        """CREATE TABLE events (
            seq INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL,
            kind TEXT, code TEXT, subject TEXT, message TEXT,
            layout INTEGER NOT NULL, rest TEXT NOT NULL, after_sample INTEGER NOT NULL)""",
        "CREATE INDEX events_by_time ON events (time_ms)",
        """CREATE TABLE ledger (
            stream TEXT NOT NULL, run TEXT NOT NULL, number INTEGER NOT NULL,
            last_sample INTEGER NOT NULL, last_event INTEGER NOT NULL,
            sent_sample INTEGER NOT NULL, sent_event INTEGER NOT NULL,
            dropped INTEGER NOT NULL, lost INTEGER NOT NULL)""",
    ):
        db.execute(statement)
    db.execute("INSERT INTO ledger VALUES (?, '', 0, 0, 0, 0, 0, 0, 0)", [uuid.uuid4().hex])
    db.execute("PRAGMA user_version = 1")


_PRAGMAS = (f"page_size = {PAGE_BYTES}", "synchronous = FULL", "secure_delete = OFF")


def connect(path: Path, *, in_place: bool = False) -> sqlite3.Connection:
    """Opens the database, creating or migrating it as needed.

    `in_place` takes no room for a log, so a power cut in mid-write would call for a repair.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not in_place:
        _look_without_touching(path)
    connection = sqlite3.connect(path, timeout=1)
    try:
        # A damaged text must fail where its row is known, not inside the cursor.
        connection.text_factory = lambda raw: raw.decode(errors="replace")
        if in_place:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        check_format(connection, path)
        for pragma in (*_PRAGMAS, f"journal_mode = {'MEMORY' if in_place else 'WAL'}"):
            connection.execute(f"PRAGMA {pragma}")
        migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def migrate(connection: sqlite3.Connection) -> None:
    migrations.apply(Database(connection, execute_plugins=False))
    raised.keep_track(connection)


def _look_without_touching(path: Path) -> None:
    """Merely closing a writable connection would fold the log into a file that is not ours."""
    try:
        with closing(connect_read_only(path)) as connection:
            check_format(connection, path)
    except sqlite3.OperationalError as error:
        # After a power cut the file may need a recovery that only a writer can make.
        if result_code(error) != sqlite3.SQLITE_READONLY:
            raise
