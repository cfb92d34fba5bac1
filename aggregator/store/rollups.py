"""Sums of the sites' samples for each second, kept by the minute and by cohort.

A cohort is some sites that were in the same markets and control areas when they were summed. The
seconds are kept, because a fleet's minimum does not follow from its sites' minimums.

Every site with a value in a minute is in one of its roll-ups, or else in its `arrivals`. A
roll-up is out of date while any of its sites is in `arrivals`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from aggregator.model import SAMPLED, ControlArea, Market
from aggregator.store.database import Database
from aggregator.store.reader import Values, aligned, pack_ids, site_ids, unpack_ids
from aggregator.store.registry import Member, Registry
from aggregator.store.tables import arrivals, rollups

COHORT_SITES = 100
"""A late sample has this many sites' minute summed again."""
SETTLE_S = 5.0
MINUTES_A_PASS = 60
ARRIVALS_A_MINUTE = 20_000
FIELDS = [each.ref for each in SAMPLED]

Flags = NDArray[np.bool_]


def roll_up(database: Database, now_s: float) -> Iterator[int]:
    """Sums minutes that are over and have new samples, the newest first, and yields each."""
    minute, dialect = arrivals.c.minute, database.dialect
    due = select(minute).distinct().where(minute < int(now_s - SETTLE_S) // 60)
    with Registry.opened(database) as registry:
        minutes = registry.db.scalars(due.order_by(minute.desc()).limit(MINUTES_A_PASS)).all()
        if not minutes:
            return
        ids = site_ids(registry.db)
        groups = [
            registry.members(each) for each in registry.all(Market) + registry.all(ControlArea)
        ]
    for each in minutes:
        with dialect.transaction("read") as db:
            query = select(arrivals).where(minute == each).limit(ARRIVALS_A_MINUTE)
            arrived = db.execute(query).all()
            changed = {site for row in arrived for site in unpack_ids(row.sites).tolist()}
            replaced = _replaced(db, each, changed)
            cohorts = _cohorts(changed.union(*replaced), groups, ids, each)
            rows = [row for cohort in cohorts for row in _summed(db, cohort, each)]
        with dialect.transaction("append") as db:
            firsts = rollups.c.first_site.in_([cohort[0] for cohort in replaced])
            db.execute(rollups.delete().where(*_of_minute(each), firsts))
            if rows:
                dialect.insert(db, rollups, rows)
            # Only those that were read: what has arrived since then is still to be summed.
            db.execute(arrivals.delete().where(arrivals.c.id.in_([row.id for row in arrived])))
        yield each


def _of_minute(minute: int) -> tuple[Any, Any]:
    return rollups.c.field.in_(FIELDS), rollups.c.minute == minute


def _replaced(db: Connection, minute: int, changed: set[int]) -> list[list[int]]:
    """The cohorts that are out of date, and the small ones, which late sites can join."""
    found = db.scalars(select(rollups.c.sites).distinct().where(*_of_minute(minute)))
    cohorts: list[list[int]] = [unpack_ids(each).tolist() for each in found]
    return [each for each in cohorts if len(each) < COHORT_SITES / 4 or changed.intersection(each)]


def _cohorts(
    wanted: set[int], groups: Sequence[Sequence[Member]], ids: Mapping[str, int], minute: int
) -> Iterator[list[int]]:
    joined: dict[int, set[int]] = {site: set() for site in sorted(wanted)}
    for number, members in enumerate(groups):
        for asset, start_s, end_s in members:
            if start_s <= 60 * minute <= end_s - 60 and (site := ids.get(asset, 0)) in joined:
                joined[site].add(number)
    alike: dict[frozenset[int], list[int]] = {}
    for site, numbers in joined.items():
        alike.setdefault(frozenset(numbers), []).append(site)
    for each in alike.values():
        for first in range(0, len(each), COHORT_SITES):
            yield each[first : first + COHORT_SITES]


def _summed(db: Connection, cohort: list[int], minute: int) -> Iterator[tuple[Any, ...]]:
    seconds = np.arange(60 * minute, 60 * minute + 60, dtype=np.float64)
    found = [values for _, values in aligned(db, cohort, [[each] for each in FIELDS], seconds)]
    table = np.reshape(found, (-1, len(FIELDS), 60))
    totals, counts = np.nansum(table, axis=0), np.isfinite(table).sum(axis=0)
    for field, total, count in zip(FIELDS, totals, counts, strict=True):
        if count.any():
            sums = total.astype("<f8").tobytes(), count.astype("u1").tobytes()
            yield field, minute, cohort[0], pack_ids(cohort), *sums


def rolled(db: Connection, field: str, minutes: range, counts: Flags) -> tuple[Values, Flags]:
    """The totals and the counts of each second, and the sites' minutes that they leave out.

    `counts` says which site counts throughout which minute, and the result has its shape.
    """
    left = np.zeros_like(counts)
    period = minutes[0], minutes[-1]
    for _, minute, packed in db.execute(select(arrivals).where(arrivals.c.minute.between(*period))):
        left[unpack_ids(packed), minute - minutes[0]] = True
    is_current, sums = counts & ~left, np.zeros((2, len(minutes), 60))
    query = select(rollups.c.sites, rollups.c.minute, rollups.c.totals, rollups.c.counts).where(
        rollups.c.field == field, rollups.c.minute.between(*period)
    )
    cohorts: dict[bytes, list[Any]] = {}
    for row in db.execute(query).all():
        cohorts.setdefault(row[0], []).append(row)
    for packed, rows in cohorts.items():
        _, own, totals, counted = zip(*rows, strict=True)
        ids, places = unpack_ids(packed), np.array(own) - minutes[0]
        fits = is_current[np.ix_(ids, places)].all(axis=0)
        sums[0, places[fits]] += np.frombuffer(b"".join(totals), "<f8").reshape(-1, 60)[fits]
        sums[1, places[fits]] += np.frombuffer(b"".join(counted), "u1").reshape(-1, 60)[fits]
        left[np.ix_(ids, places[~fits])] = True
    return sums.reshape(2, -1), left
