"""Makes the tables. The samples of format 1 are set aside, for `aggregator.store.format_1`."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, LargeBinary, Text, UniqueConstraint, inspect

revision = "2"
down_revision = None


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    has_format_1 = is_sqlite and inspect(op.get_bind()).has_table("records")
    if has_format_1:
        op.rename_table("records", "records_1")
        op.rename_table("samples", "samples_1")
    _create(is_sqlite)
    if has_format_1:
        op.execute("INSERT INTO records SELECT rowid, kind, ref, body FROM records_1")
        op.drop_table("records_1")
        op.execute("DROP TABLE IF EXISTS _sqlite_migrations")
    if is_sqlite:
        op.execute("PRAGMA user_version = 2")


def _create(is_sqlite: bool) -> None:
    serial = Integer if is_sqlite else BigInteger
    op.create_table(
        "records",
        Column("id", serial, primary_key=True),
        Column("kind", Text, nullable=False),
        Column("ref", Text(collation=None if is_sqlite else "C"), nullable=False),
        Column("body", Text, nullable=False),
        UniqueConstraint("kind", "ref"),
    )
    op.create_table(
        "sites",
        Column("id", Integer, primary_key=True),
        Column("name", Text, nullable=False, unique=True),
    )
    op.create_table(
        "streams",
        Column("id", Integer, primary_key=True),
        Column("site", Integer, nullable=False),
        Column("name", Text, nullable=False),
        Column("seen", LargeBinary, nullable=False),
        UniqueConstraint("site", "name"),
    )
    op.create_table(
        "templates",
        Column("id", Integer, primary_key=True),
        Column("day", Integer, nullable=False),
        Column("body", LargeBinary, nullable=False),
    )
    op.create_table(
        "samples",
        Column("stream", Integer, primary_key=True),
        Column("template", Integer, nullable=False),
        Column("time_us", BigInteger, primary_key=True),
        Column("seq", BigInteger, primary_key=True),
        Column("changes", LargeBinary, nullable=False),
        sqlite_with_rowid=False,
        postgresql_partition_by="RANGE (time_us)",
    )
    op.create_table(
        "rollups",
        Column("field", Text, primary_key=True),
        Column("minute", BigInteger, primary_key=True),
        Column("first_site", Integer, primary_key=True),
        Column("sites", LargeBinary, nullable=False),
        Column("totals", LargeBinary, nullable=False),
        Column("counts", LargeBinary, nullable=False),
    )
    op.create_table(
        "arrivals",
        Column("id", serial, primary_key=True),
        Column("minute", BigInteger, nullable=False, index=True),
        Column("sites", LargeBinary, nullable=False),
    )
