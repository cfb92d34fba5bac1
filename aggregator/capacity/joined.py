"""The capacity of several assets and its forecast, added up second by second."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from aggregator.capacity.forecasts import Period, periods
from aggregator.capacity.measured import Measured
from aggregator.store.registry import Member, RefusedError, Registry
from aggregator.store.series import MAX_ASSET_SECONDS, Values

MEASURED = ("capacity_up_kw", "capacity_down_kw")
FORECAST = Period._fields[2:]
FIELDS = (*MEASURED, *FORECAST)


def check_size(fields: int, seconds: int) -> None:
    if fields * seconds > MAX_ASSET_SECONDS:
        limit = f"it needs {fields} fields for each second, and {MAX_ASSET_SECONDS:,} may be read"
        raise RefusedError(422, f"that is too much to join: {limit}; ask for it in parts")


def joined(
    registry: Registry, members: Sequence[Member], fields: Collection[str], seconds: Values
) -> dict[str, Values]:
    """NaN where no asset has a value. An asset counts once, and a DER not while its site does."""
    if not fields:
        return {}
    spans: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for asset, start_s, end_s in members:
        spans[asset].append((start_s, end_s))
    measured = Measured(registry) if set(fields) & set(MEASURED) else None
    check_size(sum(measured.fields(each) if measured else 1 for each in spans), len(seconds))
    totals = {name: np.full(len(seconds), np.nan) for name in fields}
    for asset, own in spans.items():
        site, _, der = asset.partition(":")
        counts = _within(own, seconds) & ~_within(spans.get(site, []) if der else [], seconds)
        at = seconds[counts]
        if not len(at):
            continue
        found = dict(zip(FORECAST, _forecast_kw(registry, asset, at), strict=True))
        if measured:
            found |= zip(MEASURED, measured.capacity_kw(asset, at), strict=True)
        for name, total in totals.items():
            before, kw = total[counts], found[name]
            total[counts] = np.where(np.isnan(before), kw, before + np.nan_to_num(kw))
    return totals


def _within(spans: Sequence[tuple[float, float]], seconds: Values) -> NDArray[np.bool_]:
    found = np.zeros(len(seconds), bool)
    for start_s, end_s in spans:
        found |= (seconds >= start_s) & (seconds < end_s)
    return found


def _forecast_kw(registry: Registry, asset: str, seconds: Values) -> Values:
    found = np.full((len(FORECAST), len(seconds)), np.nan)
    for start_s, end_s, *kw in periods(registry, asset, seconds[0], seconds[-1] + 1):
        first, end = np.searchsorted(seconds, (start_s, end_s))
        found[:, first:end] = np.array(kw)[:, None]
    return found
