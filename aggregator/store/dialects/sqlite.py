"""The pool's database as one file."""

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from sqlalchemy import (
    JSON,
    ColumnElement,
    Connection,
    QueuePool,
    Table,
    create_engine,
    select,
    type_coerce,
)
from sqlalchemy.dialects import sqlite

from aggregator.store.dialects.dialect import Access, DatabaseError, Rows, worded
from aggregator.store.tables import DAY_US, samples, streams

FORMAT = 2


class Sqlite:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.engine = create_engine(
            "sqlite://", creator=self._connect, poolclass=QueuePool, max_overflow=-1
        )

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, timeout=30, isolation_level=None, check_same_thread=False)
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            db.close()
            raise DatabaseError(
                f"{self._path} has format {found}, and this release knows format {FORMAT}; "
                "upgrade dergate, or move the file away"
            )
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA journal_size_limit = 16000000")
        return db

    @contextmanager
    def transaction(self, access: Access) -> Iterator[Connection]:
        with worded(), self.engine.begin() as db:
            db.exec_driver_sql("BEGIN" if access == "read" else "BEGIN IMMEDIATE")
            yield db

    def claimed(self) -> AbstractContextManager[None]:
        """The lock on the state folder does that."""
        return nullcontext()

    def insert(
        self, db: Connection, table: Table, rows: Rows, key: Sequence[str] = (), *, first: int = 0
    ) -> int:
        return db.exec_driver_sql(_insertion(table, tuple(key), first), list(rows)).rowcount

    def json(self, text: ColumnElement[str]) -> ColumnElement[Any]:
        return type_coerce(text, JSON)

    def prepare_days(self, days: Collection[int]) -> None:
        """One table holds them all."""

    def drop_days(self, kept: range) -> Iterator[None]:
        with self.transaction("read") as db:
            found = db.scalars(select(streams.c.id)).all()
        time_us = samples.c.time_us
        for stream in found:
            with self.transaction("write") as db:
                for beyond in (time_us < kept.start * DAY_US, time_us >= kept.stop * DAY_US):
                    db.execute(samples.delete().where(samples.c.stream == stream, beyond))
            yield


@cache
def _insertion(table: Table, key: tuple[str, ...], first: int) -> str:
    """As text, so that the rows go to SQLite as they are."""
    names, new = table.c.keys()[first:], sqlite.insert(table)
    statement = (
        new.on_conflict_do_update(key, set_={names[-1]: new.excluded[names[-1]]})
        if key
        else new.on_conflict_do_nothing()
    )
    return str(statement.compile(dialect=sqlite.dialect(), column_keys=names))
