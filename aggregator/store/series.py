"""Several assets' measurements joined second by second, and resampled."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from aggregator.model import SAMPLED, MeasurementType
from aggregator.store.registry import Member, RefusedError, Registry
from gateway.flexframe.records import rfc3339
from gateway.store.query import Query

STATISTICS = {"mean": np.mean, "least": np.min, "greatest": np.max, "sum": np.sum}
MAX_ASSET_SECONDS = 20_000_000
HOLD_S = 2.0
"""A site's seconds are not the pool's, so a sample stands until the next, for this long at most."""

Values = NDArray[np.float64]


def sampled(registry: Registry, site: str, path: Sequence[str], seconds: Values) -> Values:
    """A field of a site's samples at each of those times; NaN where there is none."""
    query = """SELECT time_s, json_extract(body, :path) FROM samples
        WHERE site = :site AND time_s BETWEEN :first AND :last ORDER BY time_s"""
    if not len(seconds):
        return seconds
    bounds = {"first": seconds[0] - HOLD_S, "last": seconds[-1] + HOLD_S}
    json_path = "$" + "".join(f'."{key}"' for key in path)
    rows = registry.db.execute(query, {"path": json_path, "site": site, **bounds})
    known = np.array([row for row in rows if type(row[1]) in (int, float)], float).reshape(-1, 2)
    if not len(known):
        return np.full(len(seconds), np.nan)
    # The nearest sample, since the one before would make the whole pool look half a second late.
    nearest = np.searchsorted((known[1:, 0] + known[:-1, 0]) / 2, seconds)
    return np.where(abs(known[nearest, 0] - seconds) <= HOLD_S / 2, known[nearest, 1], np.nan)


def resampled(
    registry: Registry,
    members: Sequence[Member],
    query: Query,
    derive: Callable[[Values], dict[str, Values]] = lambda _: {},
) -> list[list[object]]:
    """`derive` gives the fields that are no measurement types, at those times."""
    seconds = np.arange(query.start_ms / 1000, query.end_ms / 1000)
    if len(seconds) * len(members) * len(query.fields) > MAX_ASSET_SECONDS:
        limit = f"assets x fields x seconds may be at most {MAX_ASSET_SECONDS:,}"
        raise RefusedError(422, f"that is too much to join: {limit}; ask for it in parts")
    found = derive(seconds)
    for name in [each for each in query.fields if each not in found]:
        found[name] = _joined(registry, members, registry.get(MeasurementType, name), seconds)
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


def _joined(
    registry: Registry, members: Sequence[Member], kind: MeasurementType, seconds: Values
) -> Values:
    total, count = np.zeros(len(seconds)), np.zeros(len(seconds))
    for asset, counts in _spans(members, seconds):
        if kind.ref in [each.ref for each in SAMPLED]:
            site, _, der = asset.partition(":")
            values = sampled(
                registry, site, ["ders", der, kind.ref] if der else [kind.ref], seconds
            )
        else:
            values = np.full(len(seconds), np.nan)
        _add_points(registry.db, asset, kind.ref, seconds, values)
        counts &= ~np.isnan(values)
        total, count = total + np.where(counts, values, 0), count + counts
    return np.where(
        count > 0, total / (np.maximum(count, 1) if kind.joins == "mean" else 1), np.nan
    )


def _spans(members: Sequence[Member], seconds: Values) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """When each asset counts: once, and a DER not while its whole site does."""
    spans: dict[str, list[tuple[float, float]]] = {}
    for asset, start_s, end_s in members:
        spans.setdefault(asset, []).append((start_s, end_s))

    def within(asset: str) -> NDArray[np.bool_]:
        found = np.zeros(len(seconds), bool)
        for start_s, end_s in spans.get(asset, ()):
            found |= (seconds >= start_s) & (seconds < end_s)
        return found

    for asset in spans:
        site, _, der = asset.partition(":")
        yield asset, within(asset) & ~within(site if der else "")


def _add_points(
    db: sqlite3.Connection, asset: str, kind: str, seconds: Values, values: Values
) -> None:
    query = """SELECT json_extract(body, '$.time'), json_extract(body, '$.value') FROM records
        WHERE kind = 'data-points' AND json_extract(body, '$.asset') = ?
        AND json_extract(body, '$.measurement_type') = ?"""
    for time, value in db.execute(query, (asset, kind)):
        if 0 <= (place := datetime.fromisoformat(time).timestamp() - seconds[0]) < len(seconds):
            values[int(place)] = value
