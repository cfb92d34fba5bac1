"""Who may ask the API what, and how much they may send."""

import hashlib
import hmac
from ipaddress import ip_address
from urllib.parse import urlsplit

from fastapi import Depends
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from aggregator.page.routes import FILES as PAGE_FILES

MAX_BODY_BYTES = 256 * 1024
VIEWER_PATH = "/docs/static"
_PUBLIC = ("/docs", "/openapi.json", "/healthz", *PAGE_FILES)
WRITES = [Depends(HTTPBearer(auto_error=False))]
"""This only puts the button on the OpenAPI page; `AccessControl` does the checking."""


class AccessControl:
    """Writes need the token. Off loopback, so does all but health and what holds no data."""

    def __init__(self, app: ASGIApp, token: bytes, is_loopback: bool) -> None:
        self._app, self._digest, self._is_loopback = (
            app,
            hashlib.sha256(token).digest(),
            is_loopback,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (refusal := self._refusal(scope)):
            challenge = {"WWW-Authenticate": "Bearer"} if refusal[0] == 401 else None
            await JSONResponse({"detail": refusal[1]}, refusal[0], challenge)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        digest = hashlib.sha256(offered.strip().encode()).digest()
        if not (scheme.lower() == "bearer" and hmac.compare_digest(digest, self._digest)):
            # A web page can point a name of its own at loopback, and then read what answers there.
            is_near = self._is_loopback and _names_loopback(headers.get("host", ""))
            is_public = scope["path"] in _PUBLIC or scope["path"].startswith(f"{VIEWER_PATH}/")
            if scope["method"] not in ("GET", "HEAD") or not (is_near or is_public):
                return 401, 'this needs the header "Authorization: Bearer TOKEN"'
        if "transfer-encoding" in headers:
            return 411, "send a Content-Length"
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return 413, "a request is at most 256 KiB"
        return None


def _names_loopback(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ip_address(name).is_loopback
    except ValueError:
        return False
