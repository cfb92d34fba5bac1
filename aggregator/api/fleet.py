"""What the fleet offers."""

import time
from datetime import datetime
from typing import Any

from fastapi import FastAPI

from aggregator.fleet import Fleet, Key, flexibility
from aggregator.model import (
    ControlArea,
    Moment,
)
from aggregator.store.database import Database
from aggregator.store.registry import RefusedError, Registry
from gateway.analysis.forecast.offers import pooled
from gateway.flexframe.frame import Frame


def add_fleet(app: FastAPI, database: Database, fleet: Fleet) -> None:
    def assigned(registry: Registry, area: ControlArea, at_s: float) -> set[str]:
        return {
            asset for asset, start_s, end_s in registry.members(area) if start_s <= at_s < end_s
        }

    @app.get("/flexibility", tags=["fleet"])
    def free_now() -> dict[str, Any]:
        frames: dict[Key, Frame] = fleet.usable()
        with Registry.opened(database) as registry:
            areas = {
                each.ref: assigned(registry, each, time.time())
                for each in registry.all(ControlArea)
            }
        points: dict[str, list[Frame]] = {}
        for (site, _), frame in frames.items():
            points.setdefault(frame.connection_point.grid_location or site, []).append(frame)
        return {
            "pool": flexibility(list(frames.values())),
            "control_areas": {
                ref: flexibility(
                    [f for key, f in frames.items() if {key[0], ":".join(key)} & assets]
                )
                for ref, assets in areas.items()
            },
            "connection_points": {name: flexibility(each) for name, each in points.items()},
        }

    @app.get("/firm-offer", tags=["fleet"])
    def firm_offer(start: Moment, end: Moment, control_area: str | None = None) -> dict[str, float]:
        """The sum of each site's minimum firm offer in that time, less the largest site's."""
        sites, (start_s, end_s) = fleet.sites(), map(datetime.timestamp, (start, end))
        if start_s >= end_s:
            raise RefusedError(422, "end: must be after start")
        with Registry.opened(database) as registry:
            names = (
                assigned(registry, registry.get(ControlArea, control_area), start_s)
                if control_area
                else sites
            )
        forecasts = [
            site.forecast for name, site in sites.items() if site.forecast and name in names
        ]
        up_kw, down_kw = pooled(forecasts, start_s, end_s)
        return {"up_kw": up_kw, "down_kw": down_kw, "sites": len(forecasts)}
