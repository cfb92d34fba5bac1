"""An asset's operational reliability: the capacity that it had, over what it had offered."""

import numpy as np
from pydantic import BaseModel, Field

from aggregator.capacity.forecasts import Period, periods
from aggregator.capacity.joined import check_size
from aggregator.capacity.measured import Measured
from aggregator.store.registry import Registry
from gateway.analysis.delivery.assets import reliability
from gateway.flexframe.records import rfc3339

MIN_COVERAGE_PCT = 90.0
NO_FORECAST = "no forecast covers that time"
NO_OFFER = "nothing was offered"


class JudgedPeriod(BaseModel):
    start: str
    end: str
    firm_up_kw: float
    firm_down_kw: float
    capacity_up_kw: float | None = Field(default=None, description="The mean of the samples.")
    capacity_down_kw: float | None = None
    coverage_pct: float = Field(description="Of its seconds, those with a sample.")
    reliability_pct: float | None = None
    unknown: str | None = Field(default=None, description="Why there is no reliability.")


class Reliability(BaseModel):
    ref: str
    reliability_pct: float | None = Field(description="The known periods' mean, each up to 100.")
    least_reliability_pct: float | None
    unknown: str | None = Field(description="Why there is no reliability.")
    periods_unknown: int
    periods: list[JudgedPeriod]


def judged(registry: Registry, asset: str, start_s: float, end_s: float) -> Reliability:
    measured = Measured(registry)
    check_size(measured.fields(asset), int(end_s - start_s))
    found = [
        _period(measured, asset, each, max(each.start_s, start_s), min(each.end_s, end_s))
        for each in (periods(registry, asset, start_s, end_s) if start_s < end_s else ())
    ]
    known = [each.reliability_pct for each in found if each.reliability_pct is not None]
    return Reliability(
        ref=asset,
        reliability_pct=round(float(np.minimum(known, 100).mean()), 2) if known else None,
        least_reliability_pct=min(known, default=None),
        unknown=None if known else found[-1].unknown if found else NO_FORECAST,
        periods_unknown=len(found) - len(known),
        periods=found,
    )


def _period(
    measured: Measured, asset: str, period: Period, start_s: float, end_s: float
) -> JudgedPeriod:
    each_kw = measured.capacity_kw(asset, np.arange(start_s, end_s))
    is_known = ~np.isnan(each_kw).any(axis=0)
    found = JudgedPeriod(
        start=rfc3339(start_s),
        end=rfc3339(end_s),
        firm_up_kw=period.firm_up_kw,
        firm_down_kw=period.firm_down_kw,
        coverage_pct=round(100 * float(is_known.mean()), 2),
    )
    if found.coverage_pct < MIN_COVERAGE_PCT:
        found.unknown = f"under {MIN_COVERAGE_PCT:g} % of that time has samples"
        return found
    had_kw = each_kw[:, is_known].mean(axis=1)
    found.capacity_up_kw, found.capacity_down_kw = had_kw.round(3).tolist()
    ratio = reliability(had_kw.tolist(), (period.firm_up_kw, period.firm_down_kw))
    found.reliability_pct = None if ratio is None else round(100 * ratio, 2)
    found.unknown = NO_OFFER if ratio is None else None
    return found
