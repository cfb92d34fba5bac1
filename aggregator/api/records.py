"""Every kind of record's routes."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Body, Query

from aggregator.api.access import WRITES
from aggregator.model import (
    Entry,
)
from aggregator.store.database import Database
from aggregator.store.registry import RefusedError, Registry


def add_records(router: APIRouter, kind: Any, database: Database, wake: Callable[[], None]) -> None:
    def write(ref: str | None, change: Callable[[Registry], Entry]) -> Entry:
        with Registry.opened(database, writes=True) as registry:
            entry = change(registry)
            if ref is None:
                registry.create(entry)
            elif registry.get(kind, ref).ref != entry.ref:
                raise RefusedError(422, "ref: cannot be changed")
            else:
                registry.put(entry)
        wake()
        return entry

    @router.get("/", response_model=list[kind], summary="List")
    def list_all(
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
        offset: Annotated[int, Query(ge=0, le=10**12)] = 0,
    ) -> Any:
        with Registry.opened(database) as registry:
            return registry.all(kind, None, limit, offset)

    @router.post("/", response_model=kind, status_code=201, dependencies=WRITES)
    def create(entry: kind) -> Any:
        return write(None, lambda _: entry)

    @router.get("/{ref}/", response_model=kind)
    def get(ref: str) -> Any:
        with Registry.opened(database) as registry:
            return registry.get(kind, ref)

    @router.put("/{ref}/", response_model=kind, dependencies=WRITES)
    def replace(ref: str, entry: kind) -> Any:
        return write(ref, lambda _: entry)

    @router.patch("/{ref}/", response_model=kind, dependencies=WRITES)
    def patch(ref: str, fields: Annotated[dict[str, Any], Body()]) -> Any:
        return write(
            ref, lambda registry: kind.model_validate(dict(registry.get(kind, ref)) | fields)
        )

    @router.delete("/{ref}/", status_code=204, dependencies=WRITES)
    def delete(ref: str) -> None:
        with Registry.opened(database, writes=True) as registry:
            registry.delete(kind, ref)
