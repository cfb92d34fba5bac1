"""Puts the routes together, and words every refusal."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from pydantic import ValidationError

from aggregator.api.access import VIEWER_PATH
from aggregator.api.assets import add_assets
from aggregator.api.data import add_data
from aggregator.api.fleet import add_fleet
from aggregator.api.orders import add_orders
from aggregator.api.records import add_records
from aggregator.fleet import Fleet
from aggregator.model import (
    KINDS,
    Asset,
    ControlArea,
    Market,
)
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import RefusedError
from gateway.store.query import QueryError


def application(database: Database, fleet: Fleet, status: Callable[[], dict[str, Any]]) -> FastAPI:
    app = FastAPIOffline(
        title="dergate pool",
        version=version("dergate"),
        redoc_url=None,
        static_url=VIEWER_PATH,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for kind in KINDS:
        router = APIRouter(prefix=f"/{kind.kind}", tags=[kind.kind])
        add_records(router, kind, database, fleet.changed.set)
        if kind in (Asset, ControlArea, Market):
            add_data(router, kind, database)
        app.include_router(router)
    add_assets(app, database, fleet)
    add_orders(app, database)
    add_fleet(app, database, fleet)
    app.get("/status", tags=["fleet"], summary="The link, the sites and the samples")(status)
    for error in (RefusedError, QueryError, RequestValidationError, ValidationError, DatabaseError):
        app.add_exception_handler(error, _refuse)
    return app


def _refuse(_: Request, error: Exception) -> Response:
    """Never with the input itself, which may hold what JSON cannot."""
    status, detail = 422, str(error)
    if isinstance(error, RequestValidationError | ValidationError):
        causes = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in list(error.errors())[:5])
        detail = "; ".join(cause.removeprefix("body.").lstrip(": ")[:300] for cause in causes)
    elif isinstance(error, RefusedError | DatabaseError):
        status = error.status if isinstance(error, RefusedError) else 503
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)
