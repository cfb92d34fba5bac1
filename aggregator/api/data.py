"""The series of an asset, a control area or a market."""

import csv
import io
import time
from datetime import UTC
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from aggregator.capacity import joined as capacity
from aggregator.model import (
    Entry,
    MeasurementType,
)
from aggregator.store import series
from aggregator.store.database import Database
from aggregator.store.registry import Registry
from gateway.store.query import parse_query

_DATA = "`from`, `to`, `step`, `fields` (measurement types, capacities), `stats` and `format`."


def add_data(router: APIRouter, kind: type[Entry], database: Database) -> None:
    @router.get("/{ref}/data", description=f"Its assets' series, joined and resampled. {_DATA}")
    def data(ref: str, request: Request) -> Any:
        with Registry.opened(database) as registry:
            members = registry.members(registry.get(kind, ref))
            own = [each.ref for each in registry.all(MeasurementType)]
            query = parse_query(
                request.query_params.multi_items(),
                fields=[*own, *[each for each in capacity.FIELDS if each not in own]],
                usual_fields=["power_kw"],
                now_s=time.time(),
                zone=UTC,
                statistics=series.STATISTICS,
            )
            derived = [each for each in query.fields if each not in own]
            rows = series.resampled(
                registry, members, query, partial(capacity.joined, registry, members, derived)
            )
        if query.format == "json":
            return {"ref": ref, "step_s": query.step_s, "columns": query.columns, "rows": rows}
        csv.writer(text := io.StringIO()).writerows([query.columns, *rows])
        return Response(text.getvalue(), media_type="text/csv")
