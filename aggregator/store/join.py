"""Adds up assets second by second: from roll-ups where they fit, and otherwise from samples."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aggregator.model import DataPoint, MeasurementType
from aggregator.store.reader import Values, aligned, site_ids
from aggregator.store.registry import Member, RefusedError, Registry
from aggregator.store.rollups import FIELDS, Flags, rolled

MAX_ASSET_SECONDS = 20_000_000
"""Of the samples themselves. What the roll-ups answer does not count."""
_PART_S = 86400

Reads = dict[tuple[str, int, int], list[int]]
"""The sites to read, by DER (none for the site itself), first second and end."""


class Join:
    def __init__(self, registry: Registry, members: Sequence[Member]) -> None:
        self._registry, self._ids = registry, site_ids(registry.db)
        self._names = {number: name for name, number in self._ids.items()}
        self._spans: dict[str, list[tuple[float, float]]] = {}
        for asset, start_s, end_s in members:
            self._spans.setdefault(asset, []).append((start_s, end_s))
        self._read_s = 0

    def series(self, kind: MeasurementType, seconds: Values) -> Values:
        points = self._points(kind, seconds)
        sums, reads = np.zeros((2, len(seconds))), Reads()
        if kind.ref in FIELDS:
            for first in range(0, len(seconds), _PART_S):
                part = slice(first, first + _PART_S)
                sums[:, part], left = self._rolled(kind.ref, seconds, part, points)
                reads |= left
            reads |= self._der_reads(seconds)
        self._spend(sum((end - first) * len(ids) for (_, first, end), ids in reads.items()))
        for (der, first, end), ids in reads.items():
            path, own = ["ders", der, kind.ref] if der else [kind.ref], seconds[first:end]
            for site, (values,) in aligned(self._registry.db, ids, [path], own):
                asset = f"{self._names[site]}:{der}" if der else self._names[site]
                counts = self._counts(asset, own) & ~np.isnan(values)
                counts[[at - first for at in points.get(asset, ()) if first <= at < end]] = False
                sums[:, first:end] += np.where(counts, values, 0), counts
        for asset, given in points.items():
            places = np.array(list(given))
            counts = self._counts(asset, seconds[places])
            sums[:, places] += np.where(counts, list(given.values()), 0), counts
        total, count = sums
        return np.where(
            count > 0, total / (np.maximum(count, 1) if kind.joins == "mean" else 1), np.nan
        )

    def _points(self, kind: MeasurementType, seconds: Values) -> dict[str, dict[int, float]]:
        """Each asset's data points by their second. They take the place of its samples."""
        found: dict[str, dict[int, float]] = {}
        for each in self._registry.all(DataPoint, {"measurement_type": kind.ref}, by_age=True):
            place = each.time.timestamp() - seconds[0]
            if each.asset in self._spans and 0 <= place < len(seconds):
                found.setdefault(each.asset, {})[int(place)] = each.value
        return found

    def _rolled(
        self, field: str, seconds: Values, part: slice, points: dict[str, dict[int, float]]
    ) -> tuple[Values, Reads]:
        start_s, length = seconds[part][0], len(seconds[part])
        minutes = range(int(start_s // 60), int((start_s + length - 1) // 60) + 1)
        skipped = int(start_s) - 60 * minutes[0]
        whole, partly = np.zeros((2, max(self._names, default=0) + 1, len(minutes)), bool)
        for asset, spans in self._spans.items():
            if ":" not in asset and (site := self._ids.get(asset)):
                for span in spans:
                    begins, ends = (max(0.0, each / 60 - minutes[0]) for each in span)
                    whole[site, math.ceil(begins) : math.floor(ends)] = True
                    partly[site, math.floor(begins) : math.ceil(ends)] = True
                for place in points.get(asset, ()):
                    if part.start <= place < part.stop:
                        whole[site, (place - part.start + skipped) // 60] = False
        if start_s % 1:
            sums, left = np.zeros((2, 60 * len(minutes))), partly
        else:
            sums, left = rolled(self._registry.db, field, minutes, whole)
        reads = Reads()
        for site, first, end in _runs(left & partly):
            edges = max(0, 60 * first - skipped), min(length, 60 * end - skipped)
            reads.setdefault(("", part.start + edges[0], part.start + edges[1]), []).append(site)
        return sums[:, skipped : skipped + length], reads

    def _der_reads(self, seconds: Values) -> Reads:
        reads = Reads()
        for asset in self._spans:
            site, _, der = asset.partition(":")
            if der and site in self._ids and (counts := self._counts(asset, seconds)).any():
                first, end = int(counts.argmax()), len(counts) - int(counts[::-1].argmax())
                reads.setdefault((der, first, end), []).append(self._ids[site])
        return reads

    def _counts(self, asset: str, seconds: Values) -> Flags:
        """When an asset counts: once, and a DER not while its whole site does."""
        site, _, der = asset.partition(":")
        return self._within(asset, seconds) & ~self._within(site if der else "", seconds)

    def _within(self, asset: str, seconds: Values) -> Flags:
        found = np.zeros(len(seconds), bool)
        for start_s, end_s in self._spans.get(asset, ()):
            found |= (seconds >= start_s) & (seconds < end_s)
        return found

    def _spend(self, asset_seconds: int) -> None:
        self._read_s += asset_seconds
        if self._read_s > MAX_ASSET_SECONDS:
            raise RefusedError(
                422,
                "that is too much to join: where no roll-up fits, assets x fields x seconds may "
                f"be at most {MAX_ASSET_SECONDS:,}; ask for it in parts",
            )


def _runs(flags: Flags) -> Iterator[tuple[int, int, int]]:
    """The row, the first column and the end of each run of set flags."""
    rows, columns = np.nonzero(np.diff(flags, prepend=False, append=False))
    return zip(rows[::2].tolist(), columns[::2].tolist(), columns[1::2].tolist(), strict=True)
