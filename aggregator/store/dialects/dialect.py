"""What the pool needs of a database beyond the SQL that both understand."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal, Protocol

from sqlalchemy import ColumnElement, Connection, Engine, Table
from sqlalchemy.exc import SQLAlchemyError

Access = Literal["read", "append", "write"]
"""A reader sees one moment throughout. Writers take turns, and appenders need not."""
Rows = Sequence[tuple[Any, ...]]


class DatabaseError(Exception):
    """The message is the database's own, and holds neither a password nor a row."""


class Dialect(Protocol):
    engine: Engine

    def transaction(self, access: Access) -> AbstractContextManager[Connection]: ...

    def claimed(self) -> AbstractContextManager[None]:
        """Keeps a second pool out."""

    def insert(
        self, db: Connection, table: Table, rows: Rows, key: Sequence[str] = (), *, first: int = 0
    ) -> int:
        """Rows hold the columns from `first` on. Returns how many were written.

        Where a row is there already, it is kept; with `key`, its last column is replaced.
        """

    def json(self, text: ColumnElement[str]) -> ColumnElement[Any]: ...

    def prepare_days(self, days: Collection[int]) -> None:
        """Before samples of those days are stored."""

    def drop_days(self, kept: range) -> Iterator[None]:
        """Drops the samples of all other days, in short steps."""


@contextmanager
def worded(password: str = "") -> Iterator[None]:
    try:
        yield
    except SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).partition("\n")[0]
        raise DatabaseError(cause.replace(password, "***") if password else cause) from None
