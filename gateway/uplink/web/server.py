"""The listening socket, and how many may use it at once."""

import asyncio
import contextlib
import socket

import structlog

from gateway.config.site_file import SiteFile
from gateway.config.web import WebSettings
from gateway.flexframe.records import Alarm
from gateway.listener import Listener
from gateway.local_api.replies import WebStatus
from gateway.uplink.web.access import denial
from gateway.uplink.web.exchange import Request, Response, exchange, refusal
from gateway.uplink.web.routes import AskStatus, Routes

MAX_CONNECTIONS = 32


class WebServer:
    def __init__(self, settings: WebSettings, site: SiteFile, ask_status: AskStatus) -> None:
        self._settings, self._routes = settings, Routes(site, ask_status)
        self._token: bytes | None = None
        self._listener = Listener(settings.host, settings.port)
        self._clients: set[asyncio.Task[None]] = set()
        self._faults: set[type] = set()

    def change_to(self, site: SiteFile) -> None:
        self._routes.change_to(site)

    @property
    def alarms(self) -> list[Alarm]:
        if not (fault := self._listener.fault):
            return []
        message = f"the page cannot be served on {self._settings.listen}: {fault}"
        return [Alarm(code="web_down", message=message)]

    def status(self) -> WebStatus:
        host, port = self._settings.host, self._listener.bound_port
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        shown = f"[{shown}]" if ":" in shown else shown
        return {"listen": self._settings.listen, "url": f"http://{shown}:{port}/" if port else None}

    async def run(self) -> None:
        try:
            await self._listener.run(self._admit, self._read_token)
        finally:
            for client in self._clients:
                client.cancel()

    def _read_token(self) -> None:
        self._token = self._settings.read_token()

    async def _admit(self, connection: socket.socket, _: str) -> None:
        """Those over the limit wait in the kernel's queue, where they cost nothing here."""
        self._clients.add(client := asyncio.create_task(self._serve(connection)))
        client.add_done_callback(self._clients.discard)
        if len(self._clients) >= MAX_CONNECTIONS:
            await asyncio.wait(self._clients, return_when=asyncio.FIRST_COMPLETED)

    async def _serve(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            reader, writer = await asyncio.open_connection(sock=connection)
            try:
                await exchange(reader, writer, self._answer)
            finally:
                writer.transport.abort()

    async def _answer(self, request: Request) -> Response:
        try:
            return denial(request, self._token) or await self._routes.answer(request)
        except Exception as error:
            if type(error) not in self._faults:
                self._faults.add(type(error))
                structlog.get_logger().exception("a request to the page failed")
            return refusal(500, "the request failed; see the daemon's log")
