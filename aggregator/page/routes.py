"""The page's files, which hold no data, and the route that it asks each second."""

import time
from typing import Annotated

from fastapi import FastAPI, Query, Response
from fastapi.responses import JSONResponse

from aggregator.page.overview import Overview
from gateway import page_kit

FILES = {
    "/" if name == "index.html" else f"/page/{name}": file
    for name, file in page_kit.static_files("aggregator.page").items()
}
# A report has its styles within it, and its frame inherits the page's policy.
_HEADERS = dict(page_kit.headers(styles="'self' 'unsafe-inline'"))
Count = Annotated[int, Query(ge=0, le=500)]
Word = Annotated[str, Query(max_length=200)]


def add_page(app: FastAPI, overview: Overview) -> None:
    def add_file(path: str, content: bytes, kind: str) -> None:
        @app.api_route(path, methods=["GET", "HEAD"], include_in_schema=False)
        async def file() -> Response:
            return Response(content, media_type=kind, headers=_HEADERS)

    for path, (content, kind) in FILES.items():
        add_file(path, content, kind)

    @app.get("/page/overview", include_in_schema=False)
    def figures(
        since_s: float = 0, sites: Count = 10, orders: Count = 10, state: Word = "", find: Word = ""
    ) -> Response:
        found = overview.answer(time.monotonic(), since_s, sites, orders, state, find)
        return JSONResponse(found, headers=_HEADERS)
