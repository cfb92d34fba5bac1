"""The forecasts that the sites have published. The broker retains only each site's newest."""

import contextlib
import threading
import time
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from aggregator.fleet import Fleet
from aggregator.model import Entry
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry
from gateway.flexframe.forecast import Capacity, Forecast

LOOK_S = 1.0
MAX_ISSUES = 400


class Period(NamedTuple):
    start_s: float
    end_s: float
    forecast_up_kw: float
    forecast_down_kw: float
    firm_up_kw: float
    firm_down_kw: float


class Issue(BaseModel):
    """Of one forecast, the medians and firm offers of the periods that had not yet begun."""

    issued_s: float
    start_s: float
    step_s: int
    parts: dict[str, list[tuple[float, float, float, float]]]
    """By DER, and under "" for the site."""

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        """Raises ValueError or IndexError for a forecast that is not whole."""
        median, step_s = forecast.quantiles.index(0.5), forecast.step_s
        begun = max(0, int(np.ceil((forecast.issued_s - forecast.start_s) / step_s)))

        def values(each: Capacity) -> list[tuple[float, float, float, float]]:
            rows = zip(each.up_kw, each.down_kw, each.firm_up_kw, each.firm_down_kw, strict=True)
            return [(up[median], down[median], a, b) for up, down, a, b in rows][begun:]

        parts = {name: values(each) for name, each in (forecast.ders | {"": forecast.site}).items()}
        if not all(np.isfinite(each).all() for each in parts.values()):
            raise ValueError("a capacity is not a number")
        start_s = forecast.start_s + begun * step_s
        return cls(issued_s=forecast.issued_s, start_s=start_s, step_s=step_s, parts=parts)

    def periods(self, der: str) -> list[Period]:
        return [
            Period(self.start_s + n * self.step_s, self.start_s + (n + 1) * self.step_s, *each)
            for n, each in enumerate(self.parts.get(der, ()))
        ]


class Issues(Entry):
    """One site's, oldest first."""

    kind = "forecasts"

    issues: list[Issue]


def periods(registry: Registry, asset: str, start_s: float, end_s: float) -> list[Period]:
    """Each from the last forecast that was issued before it began."""
    site, _, der = asset.partition(":")
    kept, found = registry.find(Issues, site), list[Period]()
    for issue in kept.issues if kept else ():
        if newer := issue.periods(der):
            found = [
                p for p in found if p.end_s <= newer[0].start_s or p.start_s >= newer[-1].end_s
            ]
            found += [each for each in newer if each.end_s > start_s and each.start_s < end_s]
    return sorted(found)


class ForecastKeeper:
    def __init__(self, database: Database, fleet: Fleet, retention_days: float) -> None:
        self._database, self._fleet, self._keep_s = database, fleet, retention_days * 86400
        self._kept: dict[str, Forecast] = {}

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with contextlib.suppress(DatabaseError):  # The pool's health tells of it.
                self.keep_new()
            stop.wait(LOOK_S)

    def keep_new(self) -> None:
        for name, site in self._fleet.sites().items():
            if site.forecast and site.forecast is not self._kept.get(name):
                with contextlib.suppress(ValueError, IndexError, OverflowError):
                    self._keep(name, Issue.of(site.forecast))
                self._kept[name] = site.forecast

    def _keep(self, site: str, issue: Issue) -> None:
        with Registry.opened(self._database, writes=True) as registry:
            before = kept.issues if (kept := registry.find(Issues, site)) else []
            if issue not in before:
                oldest_s = time.time() - self._keep_s
                issues = [
                    each
                    for each in sorted([*before, issue], key=lambda each: each.issued_s)
                    if each.start_s + len(each.parts[""]) * each.step_s > oldest_s
                ]
                registry.put(Issues(ref=site, issues=issues[-MAX_ISSUES:]))
