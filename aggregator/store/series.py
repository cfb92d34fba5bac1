"""Several assets' measurements joined second by second, and resampled."""

from collections.abc import Callable, Sequence

import numpy as np
from sqlalchemy import select

from aggregator.model import MeasurementType
from aggregator.store.join import MAX_ASSET_SECONDS, Join
from aggregator.store.reader import Values, aligned
from aggregator.store.registry import Member, Registry
from aggregator.store.tables import sites
from gateway.flexframe.records import rfc3339
from gateway.store.query import Query

__all__ = ["MAX_ASSET_SECONDS", "STATISTICS", "Values", "resampled", "sampled", "sampled_fields"]
STATISTICS = {"mean": np.mean, "least": np.min, "greatest": np.max, "sum": np.sum}


def sampled(registry: Registry, site: str, path: Sequence[str], seconds: Values) -> Values:
    """A field of a site's samples at each of those times; NaN where there is none."""
    found: Values = sampled_fields(registry, site, [path], seconds)[0]
    return found


def sampled_fields(
    registry: Registry, site: str, paths: Sequence[Sequence[str]], seconds: Values
) -> Values:
    """The same for several fields, with a row for each."""
    if len(seconds):
        ids = registry.db.scalars(select(sites.c.id).where(sites.c.name == site)).all()
        for _, values in aligned(registry.db, ids, paths, seconds):
            return np.asarray(values)
    return np.full((len(paths), len(seconds)), np.nan)


def resampled(
    registry: Registry,
    members: Sequence[Member],
    query: Query,
    derive: Callable[[Values], dict[str, Values]] = lambda _: {},
) -> list[list[object]]:
    """`derive` gives the fields that are no measurement types, at those times."""
    start_s, end_s = query.start_ms / 1000, query.end_ms / 1000
    if (end_s - start_s) * len(members) * len(query.fields) > MAX_ASSET_SECONDS:
        # Only roll-ups can answer that, and they hold whole seconds.
        start_s, end_s = start_s // 1, end_s - start_s % 1
    seconds = np.arange(start_s, end_s)
    found, join = derive(seconds), Join(registry, members)
    for name in [each for each in query.fields if each not in found]:
        found[name] = join.series(registry.get(MeasurementType, name), seconds)
    joined = [found[name] for name in query.fields]
    rows: list[list[object]] = []
    for first in range(0, len(seconds), query.step_s):
        steps = [each[first : first + query.step_s] for each in joined]
        known = [each[~np.isnan(each)] for each in steps]
        values = [
            round(float(STATISTICS[name](each)), 6) if len(each) else None  # type: ignore[operator]
            for each in known
            for name in query.statistics
        ]
        rows.append([rfc3339(seconds[first]), max(map(len, known)), *values])
    return rows
