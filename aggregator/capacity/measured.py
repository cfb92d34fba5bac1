"""Upward and downward capacity from samples, in the sense in which a site forecasts it."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from aggregator.model import Asset
from aggregator.store.registry import Registry
from aggregator.store.series import Values, sampled

Read = Callable[[Sequence[str]], Values | float]
"""A field of a site's samples by its path; NaN where it is missing."""


def capacity_kw(read: Read, der: str, ders: Sequence[str]) -> Values:
    """Up and down, of `der`, or else of the site that has `ders`, within its grid limits."""
    if der:
        return np.array([read(["ders", der, side]) for side in ("up_kw", "down_kw")])
    baseline_kw = read(["baseline_kw"])
    if not ders:
        return np.full((2, *np.shape(baseline_kw)), np.nan)
    each_kw = np.array([capacity_kw(read, name, ()) for name in ders])
    up_kw, down_kw = np.where(np.isnan(each_kw).all(axis=0), np.nan, np.nansum(each_kw, axis=0))
    # All that PV and wind have can be sold either way, so their power is no part of the baseline.
    sun_kw: Values | float = 0.0
    for name in ders:
        available_kw = read(["ders", name, "available_kw"])
        if not (is_steady := np.isnan(available_kw)).all():
            made_kw = np.nan_to_num(read(["ders", name, "power_kw"]))
            baseline_kw = baseline_kw - np.where(is_steady, 0, made_kw)
            sun_kw = sun_kw + np.nan_to_num(available_kw)
    up_kw = np.minimum(up_kw, read(["max_kw"]) - baseline_kw)
    down_kw = np.minimum(down_kw, baseline_kw + np.minimum(sun_kw, up_kw) - read(["min_kw"]))
    found: Values = np.maximum([up_kw, down_kw], 0)
    return found


class Measured:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._ders: dict[str, list[str]] = defaultdict(list)
        for asset in registry.all(Asset):
            site, _, der = asset.ref.partition(":")
            self._ders[site] += [der] if der else []

    def fields(self, asset: str) -> int:
        """At most so many are read for each second."""
        return 2 if ":" in asset else 3 + 4 * len(self._ders[asset])

    def capacity_kw(self, asset: str, seconds: Values) -> Values:
        site, _, der = asset.partition(":")
        return capacity_kw(
            lambda path: sampled(self._registry, site, path, seconds), der, self._ders[site]
        )
