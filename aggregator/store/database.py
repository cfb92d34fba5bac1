"""Opens the pool's database, and brings it to this release's format."""

from pathlib import Path
from typing import Self

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError

from aggregator.store import format_1
from aggregator.store.dialects.dialect import DatabaseError, Dialect
from aggregator.store.dialects.sqlite import Sqlite

__all__ = ["FILE_NAME", "Database", "DatabaseError"]
FILE_NAME = "pool.db"


class Database:
    """The file in `state_dir`, or else the PostgreSQL database at `url`. Threads can share it."""

    def __init__(self, state_dir: Path, url: str | None = None) -> None:
        self.dialect: Dialect
        state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
        if url:
            from aggregator.store.dialects.postgresql import Postgresql

            self.dialect = Postgresql(url)
        else:
            self.dialect = Sqlite(state_dir / FILE_NAME)
        self._upgrade()
        if not url:
            format_1.convert(self.dialect)

    def _upgrade(self) -> None:
        config = Config()
        config.set_main_option("script_location", "aggregator.store:migrations")
        # A process that joins a busy pool need not wait for its turn to write.
        with self.dialect.transaction("read") as db:
            found = MigrationContext.configure(db).get_current_revision()
        if found == ScriptDirectory.from_config(config).get_current_head():
            return
        with self.dialect.transaction("write") as db:
            config.attributes["connection"] = db
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise DatabaseError(
                    f"the database has a newer format ({error}); upgrade dergate"
                ) from None

    def close(self) -> None:
        self.dialect.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
