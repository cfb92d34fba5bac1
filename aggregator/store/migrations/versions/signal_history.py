"""Adds the TSO's signal, and the times in which the pool listened for it."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_table(
        "signals",
        Column("product", Text, primary_key=True),
        Column("time_us", BigInteger, primary_key=True),
        Column("area", Text, primary_key=True),
        Column("power_kw", Double, nullable=False),
        Column("lapses_us", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "uptimes",
        Column("from_us", BigInteger, primary_key=True, autoincrement=False),
        Column("until_us", BigInteger, nullable=False),
    )
