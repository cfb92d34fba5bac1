"""An asset's status now, and its operational reliability."""

import math
import time
from collections.abc import Sequence
from datetime import UTC
from typing import Annotated, Any

from fastapi import FastAPI, Query
from pydantic import BaseModel, Field

from aggregator.capacity.measured import capacity_kw
from aggregator.capacity.reliability import Reliability, judged
from aggregator.delivery import SAMPLES_S
from aggregator.fleet import LIVE_S, Fleet, Site
from aggregator.model import Asset
from aggregator.store.database import Database
from aggregator.store.registry import RefusedError, Registry
from gateway.store.query import moment_s


class AssetStatus(BaseModel):
    """A value that is not known is null."""

    ref: str
    online: bool | None = Field(default=None, description="Whether its site is at the broker.")
    sample_age_s: float | None = Field(default=None, description="Since the last live sample.")
    unknown: str | None = Field(default=None, description="Why nothing below is known.")
    state: str | None = Field(default=None, description="Whether its site delivers what it sold.")
    unavailable: dict[str, str] | None = Field(
        default=None, description="Each of its DERs that offers nothing, and why."
    )
    alarms: list[Any] | None = Field(default=None, description="Its site's, as in `status`.")
    power_kw: float | None = None
    soc_pct: float | None = None
    capacity_up_kw: float | None = None
    capacity_down_kw: float | None = None


def add_assets(app: FastAPI, database: Database, fleet: Fleet) -> None:
    @app.get("/assets/{ref}/status", tags=[Asset.kind])
    def status(ref: str) -> AssetStatus:
        with Registry.opened(database) as registry:
            registry.get(Asset, ref)
        return _status(ref, fleet.sites().get(ref.partition(":")[0]))

    @app.get("/assets/{ref}/reliability", tags=[Asset.kind])
    def reliability(
        ref: str, start: Annotated[str, Query(alias="from")] = "24h", to: str = "now"
    ) -> Reliability:
        """For each period of its forecasts, its measured capacity over its firm offer."""
        now_s = time.time()
        start_s, end_s = moment_s("from", start, now_s, UTC), moment_s("to", to, now_s, UTC)
        if start_s >= end_s:
            raise RefusedError(422, "to: must be after from")
        with Registry.opened(database) as registry:
            registry.get(Asset, ref)
            return judged(registry, ref, start_s, min(end_s, now_s - SAMPLES_S))


def _status(ref: str, site: Site | None) -> AssetStatus:
    der = ref.partition(":")[2]
    if site is None or (der and der not in site.frames):
        return AssetStatus(ref=ref, unknown="no site publishes a frame for it")
    found, live = AssetStatus(ref=ref, online=site.online), site.live
    found.sample_age_s = age_s = round(time.monotonic() - live.at, 1) if live else None
    if not site.online:
        found.unknown = "its site is offline"
        return found
    if live is None or age_s is None or age_s >= LIVE_S:
        found.unknown = f"its site has sent no live sample in the last {LIVE_S:g} s"
        return found

    def read(path: Sequence[str]) -> float:
        return math.nan if (value := live.number(*path)) is None else value

    found.state = site.state
    found.unavailable = {
        name: frame.status.unavailable
        for name, frame in site.frames.items()
        if frame.status.unavailable and der in ("", name)
    }
    alarms = site.status.fields.get("alarms") if site.status else None
    found.alarms = alarms if isinstance(alarms, list) else None
    own = ["ders", der] if der else []
    found.power_kw, found.soc_pct = live.number(*own, "power_kw"), live.number(*own, "soc_pct")
    found.capacity_up_kw, found.capacity_down_kw = (
        None if math.isnan(kw) else round(kw, 3)
        for kw in capacity_kw(read, der, list(site.frames)).tolist()
    )
    return found
