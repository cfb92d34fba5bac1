"""The tables as they are today. `migrations/` makes them, and a test holds the two together."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

DAY_US = 86_400_000_000

_Serial = BigInteger().with_variant(Integer, "sqlite")
metadata = MetaData()

records = Table(
    "records",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("ref", Text().with_variant(Text(collation="C"), "postgresql"), nullable=False),
    Column("body", Text, nullable=False),
    UniqueConstraint("kind", "ref"),
)
sites = Table(
    "sites",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
)
streams = Table(
    "streams",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", Integer, nullable=False),
    Column("name", Text, nullable=False),
    Column("seen", LargeBinary, nullable=False),
    UniqueConstraint("site", "name"),
)
"""`seen` holds the runs of `seq` that are stored."""
templates = Table(
    "templates",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("day", Integer, nullable=False),
    Column("body", LargeBinary, nullable=False),
)
samples = Table(
    "samples",
    metadata,
    Column("stream", Integer, primary_key=True),
    Column("template", Integer, nullable=False),
    Column("time_us", BigInteger, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("changes", LargeBinary, nullable=False),
)
rollups = Table(
    "rollups",
    metadata,
    Column("field", Text, primary_key=True),
    Column("minute", BigInteger, primary_key=True),
    Column("first_site", Integer, primary_key=True),
    Column("sites", LargeBinary, nullable=False),
    Column("totals", LargeBinary, nullable=False),
    Column("counts", LargeBinary, nullable=False),
)
"""A field's sum over some sites for each second of a minute, and how many of them had a value."""
arrivals = Table(
    "arrivals",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("minute", BigInteger, nullable=False, index=True),
    Column("sites", LargeBinary, nullable=False),
)
"""The sites with samples that a minute's roll-ups do not hold yet."""
signals = Table(
    "signals",
    metadata,
    Column("product", Text, primary_key=True),
    Column("time_us", BigInteger, primary_key=True),
    Column("area", Text, primary_key=True),
    Column("power_kw", Double, nullable=False),
    Column("lapses_us", BigInteger, nullable=False),
)
uptimes = Table(
    "uptimes",
    metadata,
    Column("from_us", BigInteger, primary_key=True, autoincrement=False),
    Column("until_us", BigInteger, nullable=False),
)
"""The times for which `signals` holds every value that the pool was sent."""
