"""The stored history of the TSO's signal, and of when the pool was there to hear it."""

from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, func, select

from aggregator.store.database import Database
from aggregator.store.reader import Values
from aggregator.store.registry import Registry
from aggregator.store.tables import DAY_US, signals, uptimes

MAX_LEASE_S = 3600


class Value(NamedTuple):
    """It replaces the one before it of the same product and area."""

    product: str
    time_us: int
    area: str
    """Empty for the whole pool."""
    power_kw: float
    lapses_us: int


def append(database: Database, values: Sequence[Value], spans: Sequence[tuple[int, int]]) -> None:
    """In one transaction, so that an uptime never vouches for a value that was lost."""
    with database.dialect.transaction("append") as db:
        if values:
            # PostgreSQL takes no array of both integers and floats.
            rows = [each._replace(power_kw=float(each.power_kw)) for each in values]
            database.dialect.insert(db, signals, rows)
        if spans:
            database.dialect.insert(db, uptimes, spans, key=["from_us"])


def drop_days(db: Connection, kept: range) -> None:
    first_us, last_us = kept.start * DAY_US, kept.stop * DAY_US
    db.execute(signals.delete().where(~signals.c.lapses_us.between(first_us, last_us)))
    # The last of the old ones stays, to show that the pool was down after it.
    last_old = select(func.max(uptimes.c.from_us)).where(uptimes.c.from_us <= first_us)
    db.execute(uptimes.delete().where(uptimes.c.from_us < last_old.scalar_subquery()))


def in_force(registry: Registry, product: str, seconds: Values) -> dict[str | None, Values]:
    """By control area, the value at each of those times; NaN where there is none."""
    times_us, found = seconds * 1e6, dict[str | None, Values]()
    period = int(times_us[0] - MAX_LEASE_S * 1e6), int(times_us[-1])
    query = select(signals).where(signals.c.product == product, signals.c.time_us.between(*period))
    rows = registry.db.execute(query.order_by(signals.c.area, signals.c.time_us))
    for area, own in groupby(rows, itemgetter(2)):
        from_us, kw, lapses_us = np.array([(0, 0, 0), *map(itemgetter(1, 3, 4), own)], float).T
        newest = np.searchsorted(from_us, times_us, "right") - 1
        found[area or None] = np.where(times_us < lapses_us[newest], kw[newest], np.nan)
    return found


def uptime(registry: Registry, seconds: Values) -> tuple[NDArray[np.bool_], float]:
    """Whether the pool was up at each of those times, and since when it has kept that record."""
    times_us, is_up = seconds * 1e6, np.zeros(len(seconds), bool)
    query = select(uptimes).where(
        uptimes.c.from_us <= int(times_us[-1]), uptimes.c.until_us >= int(times_us[0])
    )
    for span in registry.db.execute(query):
        is_up[slice(*np.searchsorted(times_us, tuple(span)))] = True
    first_us = registry.db.scalar(select(func.min(uptimes.c.from_us)))
    return is_up, np.inf if first_us is None else first_us / 1e6
