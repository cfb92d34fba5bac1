"""The routes for a load balancer and for Prometheus."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from aggregator.fleet import Fleet, flexibility
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry
from gateway import prometheus
from gateway.flexframe.delivery import VERDICTS
from gateway.prometheus import Family, Series, single

_OF_STATUS = {
    "mqtt_connected": ("connected", "Whether a broker is connected."),
    "sites": ("sites", "Sites that publish a frame."),
    "sites_online": ("sites_online", "Sites that are at a broker."),
    "samples_stored_total": ("samples_stored", "Samples stored since the start."),
    "samples_repeated_total": ("samples_repeated", "Samples that had been stored before."),
    "messages_unreadable_total": ("messages_unreadable", "Messages that were dropped."),
}
_OF_FLEET = {
    "ders": "DERs that can be commanded.",
    "up_kw": "How far their baselines can rise.",
    "down_kw": "How far their baselines can fall.",
}


def add_monitoring(
    app: FastAPI,
    pool_id: str,
    database: Database,
    fleet: Fleet,
    status: Callable[[], dict[str, Any]],
    faults: Callable[[], dict[str, str | None]],
) -> None:
    # It needs no thread, so it answers while every other request waits for the database.
    @app.get("/healthz", tags=["fleet"], responses={503: {"description": "A part is failing"}})
    async def healthz() -> Response:
        """Whether the broker, the database and the threads work. `/status` has the causes."""
        parts = {part: fault is None for part, fault in faults().items()}
        is_healthy = all(parts.values())
        return JSONResponse({"healthy": is_healthy, **parts}, 200 if is_healthy else 503)

    @app.get("/metrics", tags=["fleet"], response_class=PlainTextResponse)
    def metrics() -> Response:
        """Prometheus's text format. A missing value has no series."""
        families = list(_of_pool(status(), fleet))
        if not faults()["database"]:
            with contextlib.suppress(DatabaseError), Registry.opened(database) as registry:
                families += _of_orders(registry)
        text = prometheus.exposition("dergate_pool", {"pool": pool_id}, families)
        return Response(text, media_type=prometheus.CONTENT_TYPE)


def _of_pool(status: dict[str, Any], fleet: Fleet) -> Iterator[Family]:
    parts: Series = [({"part": part}, fault is None) for part, fault in status["faults"].items()]
    yield "healthy", "Whether that part works.", parts
    for name, (key, meaning) in _OF_STATUS.items():
        yield single(name, meaning, status[key])
    counts = Counter(state or "unknown" for state in status["site_states"].values())
    states: Series = [({"state": each}, counts[each]) for each in (*VERDICTS, "unknown")]
    yield "sites_in_state", "Sites in that state of delivery.", states
    free = flexibility(list(fleet.usable().values()))
    for key, meaning in _OF_FLEET.items():
        yield single(key, meaning, free[key])
    held: Series = [({"product": name}, kw) for name, kw in free["reserves_kw"].items()]
    yield "product_maintained_kw", "Capacity that they could deliver now.", held


def _of_orders(registry: Registry) -> Iterator[Family]:
    records = {order.ref: registry.dispatch(order.ref) for order in registry.open_orders()}
    yield single("orders_open", "Orders that are accepted and not yet wound up.", len(records))
    states: Series = [
        ({"order": ref, "state": each.get("state", "waiting")}, 1) for ref, each in records.items()
    ]
    yield "order_state", "1 for an open order's state.", states
    short: Series = [({"order": ref}, each.get("short_kw")) for ref, each in records.items()]
    yield "order_short_kw", "An open order's shortfall.", short
