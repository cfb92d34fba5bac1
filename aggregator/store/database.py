"""The pool's SQLite file. Each thread opens it for itself."""

import sqlite3
from contextlib import closing
from pathlib import Path

import sqlite_utils

from gateway.store.files import check_format

DatabaseError = sqlite3.Error
migrations = sqlite_utils.Migrations("pool")


@migrations()
def samples_and_records(db: sqlite_utils.Database) -> None:
    for statement in (
        """CREATE TABLE samples (site TEXT NOT NULL, stream TEXT NOT NULL, seq INTEGER NOT NULL,
            time_s REAL NOT NULL, body TEXT NOT NULL, UNIQUE (site, stream, seq))""",
        "CREATE INDEX samples_by_time ON samples (site, time_s)",
        """CREATE TABLE records (kind TEXT NOT NULL, ref TEXT NOT NULL, body TEXT NOT NULL,
            PRIMARY KEY (kind, ref))""",
        "PRAGMA user_version = 1",
    ):
        db.execute(statement)


class Database:
    def __init__(self, state_dir: Path) -> None:
        state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
        self._path = state_dir / "pool.db"
        with closing(self.connect()) as db:
            check_format(db, self._path)
            db.execute("PRAGMA journal_mode = WAL")
            migrations.apply(sqlite_utils.Database(db, execute_plugins=False))

    def connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, timeout=30)
