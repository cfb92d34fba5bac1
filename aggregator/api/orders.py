"""How an order is dispatched, and how it was delivered."""

from typing import Any

from fastapi import FastAPI
from fastapi.responses import HTMLResponse

from aggregator import delivery
from aggregator.jobs.record import Dispatch
from aggregator.model import (
    Order,
)
from aggregator.store.database import Database
from aggregator.store.registry import Registry


def add_orders(app: FastAPI, database: Database) -> None:
    @app.get("/orders/{ref}/dispatch", tags=["orders"], response_model_exclude={"frames", "outbox"})
    def dispatch(ref: str) -> Dispatch:
        with Registry.opened(database) as registry:
            order, record = registry.get(Order, ref), registry.dispatch(ref)
        if not record and order.status == "cancelled":
            return Dispatch(state="cancelled", is_over=True)
        return Dispatch.model_validate(record)

    @app.get("/orders/{ref}/kpis", tags=["orders"])
    def kpis(ref: str) -> dict[str, Any]:
        with Registry.opened(database) as registry:
            return delivery.report(registry, registry.get(Order, ref)).figures()

    @app.get("/orders/{ref}/report", tags=["orders"], response_class=HTMLResponse)
    def report(ref: str) -> str:
        with Registry.opened(database) as registry:
            return delivery.report(registry, registry.get(Order, ref)).page()
