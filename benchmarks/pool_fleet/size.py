"""What the database holds, asked of the database itself."""

from typing import Any

from aggregator.store.database import Database

_BYTES = {
    "sqlite": "SELECT 'file', page_count * page_size FROM pragma_page_count(), pragma_page_size()",
    "postgresql": """SELECT split_part(relname, '_', 1), sum(pg_total_relation_size(oid))
        FROM pg_class WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace
        GROUP BY 1 ORDER BY 2 DESC""",
}


def ask(database: Database, query: str) -> Any:
    with database.dialect.transaction("read") as db:
        return db.exec_driver_sql(query).scalar()


def stored(database: Database) -> int:
    return int(ask(database, "SELECT count(*) FROM samples"))


def bytes_a_sample(database: Database) -> str:
    """Every table and index counts, but not the write-ahead log, which is used over and over."""
    count = stored(database)
    with database.dialect.transaction("read") as db:
        sizes = db.exec_driver_sql(_BYTES[db.dialect.name]).all()
    parts = ", ".join(f"{name} {size / count:.0f}" for name, size in sizes if size > count)
    return f"{sum(size for _, size in sizes) / count:.0f} bytes a sample ({parts})"
