"""The pool's database on a PostgreSQL server, with a partition of samples for each UTC day."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.array import ListBinaryDumper
from sqlalchemy import (
    ARRAY,
    JSON,
    ColumnElement,
    Connection,
    Executable,
    Table,
    bindparam,
    cast,
    create_engine,
    func,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from aggregator.store.dialects.dialect import Access, DatabaseError, Rows, worded
from aggregator.store.tables import DAY_US

_WRITER, _POOL, _PARTITIONS = range(0x6465726700, 0x6465726703)
"""Advisory locks."""
_DEFAULTS = {
    "application_name": "dergate",
    "client_encoding": "utf8",
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "30000",
}
# A machine that dies must not keep its locks, and a commit must mean that it is on disk.
_SESSION = """SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5;
    SET tcp_user_timeout = 30000; SET lock_timeout = '30s'; SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off'"""
_PARTITION_NAMES = """SELECT relname FROM pg_class JOIN pg_inherits ON oid = inhrelid
    WHERE inhparent = 'samples'::regclass"""


class Postgresql:
    def __init__(self, url: str) -> None:
        try:
            self._parameters: dict[str, Any] = _DEFAULTS | conninfo_to_dict(url)
        except (psycopg.Error, ValueError):  # Its message quotes the URL.
            raise DatabaseError(
                "pool.database is not a URL that PostgreSQL knows; check the names of its "
                "parameters, and percent-encode the password"
            ) from None
        self._password = self._parameters.get("password", "")
        self.engine = create_engine(
            "postgresql+psycopg://", creator=self._connect, pool_pre_ping=True, max_overflow=-1
        )

    def _connect(self) -> psycopg.Connection[Any]:
        # A prepared statement keeps the plan that it got while its table was still small.
        db = psycopg.connect(**self._parameters, prepare_threshold=None)
        db.adapters.register_dumper(list, ListBinaryDumper)
        db.execute(_SESSION)
        db.commit()
        return db

    @contextmanager
    def transaction(self, access: Access) -> Iterator[Connection]:
        level = "REPEATABLE READ" if access == "read" else "READ COMMITTED"
        with (
            worded(self._password),
            self.engine.connect() as db,
            db.execution_options(isolation_level=level).begin(),
        ):
            if access == "write":
                db.execute(select(func.pg_advisory_xact_lock(_WRITER)))
            yield db

    @contextmanager
    def claimed(self) -> Iterator[None]:
        with worded(self._password), self.engine.connect() as db:
            try:
                if not db.scalar(select(func.pg_try_advisory_lock(_POOL))):
                    raise DatabaseError("another pool is running on this database; stop it first")
                db.commit()
                yield
            finally:
                db.invalidate()

    def insert(
        self, db: Connection, table: Table, rows: Rows, key: Sequence[str] = (), *, first: int = 0
    ) -> int:
        columns = zip(table.c.keys()[first:], zip(*rows, strict=True), strict=True)
        arrays = {f"all_{name}": list(values) for name, values in columns}
        return db.execute(_insertion(table, tuple(key), first), arrays).rowcount

    def json(self, text: ColumnElement[str]) -> ColumnElement[Any]:
        """PostgreSQL reads no field of a document that has a NUL anywhere."""
        return cast(func.replace(text, r"\u0000", r"\u0001"), JSON)

    def prepare_days(self, days: Collection[int]) -> None:
        for day in days:
            with self.transaction("append") as db:
                db.execute(select(func.pg_advisory_xact_lock(_PARTITIONS)))
                if day not in _days(db):
                    # Attaching waits for no reader, which creating it as a partition would.
                    db.exec_driver_sql(f'CREATE TABLE "samples_{day}" (LIKE samples)')
                    db.exec_driver_sql(
                        f'ALTER TABLE samples ATTACH PARTITION "samples_{day}" '
                        f"FOR VALUES FROM ({day * DAY_US}) TO ({(day + 1) * DAY_US})"
                    )

    def drop_days(self, kept: range) -> Iterator[None]:
        with self.transaction("read") as db:
            days = [day for day in _days(db) if day not in kept]
        for day in days:
            with self.transaction("append") as db:
                # While this waits for a long query, everything else waits for it.
                db.exec_driver_sql("SET LOCAL lock_timeout = '1s'")
                db.exec_driver_sql(f'DROP TABLE "samples_{day}"')
            yield


def _days(db: Connection) -> list[int]:
    names = db.exec_driver_sql(_PARTITION_NAMES).scalars()
    return [int(name.removeprefix("samples_")) for name in names]


@cache
def _insertion(table: Table, key: tuple[str, ...], first: int) -> Executable:
    """It takes an array for each column, which is several times quicker than row by row."""
    columns = list(table.c)[first:]
    arrays = [func.unnest(bindparam(f"all_{c.name}", type_=ARRAY(c.type))) for c in columns]
    new, last = insert(table).from_select(columns, select(*arrays)), columns[-1].name
    statement = (
        new.on_conflict_do_update(index_elements=key, set_={last: new.excluded[last]})
        if key
        else new.on_conflict_do_nothing()
    )
    return statement.execution_options(preserve_rowcount=True)
