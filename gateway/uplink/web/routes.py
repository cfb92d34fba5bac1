"""What each path answers."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from zoneinfo import ZoneInfo

from gateway import prometheus
from gateway.config.site_file import SiteFile
from gateway.local_api.replies import Status, StatusWithState, with_state
from gateway.local_api.requests import RequestError
from gateway.page_kit import static_files
from gateway.store.event_log import parse_filter
from gateway.store.query import QueryError, parse_query
from gateway.uplink.web import metrics
from gateway.uplink.web.catalogue import Asset, catalogue
from gateway.uplink.web.data import Queries
from gateway.uplink.web.exchange import Request, Response, as_json, refusal

AskStatus = Callable[[], Awaitable[Status]]
"""Raises RequestError."""

FRESH_S = 0.25
"""However many ask, the control process is asked at most this often."""

_SILENT = "the control process does not answer"
_PATHS = "/, /status, /events, /assets/, /healthz or /metrics"


class Routes:
    def __init__(self, site: SiteFile, ask_status: AskStatus) -> None:
        self._site, self._ask_status = site.site, ask_status
        self._assets, self._queries = catalogue(site), Queries(site.site.state_dir)
        self._files = {
            name.removesuffix("index.html"): Response(*file)
            for name, file in static_files("gateway.uplink.web").items()
        }
        self._asking, self._asked_at = asyncio.Lock(), -math.inf
        self._newest: StatusWithState | None = None

    def change_to(self, site: SiteFile) -> None:
        self._site, self._assets, self._asked_at = site.site, catalogue(site), -math.inf

    async def answer(self, request: Request) -> Response:
        if request.method not in ("GET", "HEAD"):
            return refusal(405, "everything here is read-only", ("Allow", "GET, HEAD"))
        match request.path.removeprefix("/").removesuffix("/").split("/"):
            case [name] if name in self._files:
                return self._files[name]
            case ["status" | "healthz" | "metrics" as name]:
                return self._view(name, await self._status())
            case ["events"]:
                return await self._events(request)
            case ["assets"]:
                return as_json({"assets": [asset.summary() for asset in self._assets.values()]})
            case ["assets", ref, *_] if ref not in self._assets:
                return refusal(404, "there is no such asset; /assets/ lists them")
            case ["assets", ref]:
                asset, status = self._assets[ref], await self._status()
                live = asset.live(status) if status else None
                return as_json({**asset.summary(), "fields": list(asset.fields), "live": live})
            case ["assets", ref, "data"]:
                return await self._data(self._assets[ref], request)
        return refusal(404, f"there is no such path; try {_PATHS}")

    def _view(self, name: str, status: StatusWithState | None) -> Response:
        if name == "metrics":
            return Response(metrics.exposition(self._site.id, status), prometheus.CONTENT_TYPE)
        if status is None:
            return refusal(503, _SILENT)
        health = {"state": status["state"], "alarms": len(status["alarms"])}
        return as_json(health if name == "healthz" else status)

    async def _data(self, asset: Asset, request: Request) -> Response:
        try:
            query = parse_query(
                request.parameters,
                fields=asset.fields,
                usual_fields=asset.usual_fields,
                now_s=time.time(),
                zone=ZoneInfo(self._site.timezone),
            )
        except QueryError as error:
            return refusal(400, str(error))
        return await self._queries.answer(asset, query)

    async def _events(self, request: Request) -> Response:
        try:
            wanted = parse_filter(request.parameters, time.time(), ZoneInfo(self._site.timezone))
        except QueryError as error:
            return refusal(400, str(error))
        return await self._queries.events(wanted)

    async def _status(self) -> StatusWithState | None:
        async with self._asking:
            if time.monotonic() - self._asked_at >= FRESH_S:
                try:
                    self._newest = with_state(await self._ask_status())
                except RequestError:
                    self._newest = None
                self._asked_at = time.monotonic()
            return self._newest
