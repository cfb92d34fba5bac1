"""Keeps the station listening, admits masters, and shows them each snapshot."""

import asyncio
import socket
import ssl
from collections import Counter
from functools import partial

from gateway.config.iec104 import Iec104Settings
from gateway.iec104.commands import Commands, Look, Obey
from gateway.iec104.connection import TICK_S, Connection
from gateway.iec104.image import Image, Snapshot
from gateway.iec104.journal import Journal
from gateway.iec104.session import Session
from gateway.listener import Listener

MAX_MASTERS = 8
MAX_SILENT = 16
"""Connections that have sent no frame yet. They are counted apart, so they keep no master out."""
_REFRESH_GAP_S = 0.02


class Station:
    def __init__(self, settings: Iec104Settings, rated_kw: float, obey: Obey, look: Look) -> None:
        self.settings, self._look = settings, look
        self._image, self._journal = Image(settings, rated_kw), Journal()
        self._commands = Commands(self._image, self._journal, obey, look, self.show)
        self._connections: dict[Connection, asyncio.Task[None]] = {}
        self._listener = Listener(settings.host, settings.port)
        self._tls: ssl.SSLContext | None = None
        self._is_outdated = asyncio.Event()

    def change_to(self, settings: Iec104Settings, rated_kw: float) -> None:
        """For settings with the same `interface`."""
        self.settings = settings
        self._image.change_to(settings, rated_kw)
        for connection in [*self._connections]:
            if not settings.admits(connection.peer):
                self._drop(connection, "it is not in allow")

    def show(self, snapshot: Snapshot) -> None:
        self._image.note(snapshot)
        self._tell_news()

    def refresh_soon(self) -> None:
        """Something has changed, and the next snapshot may be a second away."""
        self._is_outdated.set()

    @property
    def fault(self) -> str | None:
        cause = self._listener.fault
        return f"the station cannot listen on {self.settings.listen}: {cause}" if cause else None

    @property
    def is_up(self) -> bool:
        return self._listener.bound_port is not None

    @property
    def masters(self) -> int:
        """How many have started data transfer. Any thread may ask."""
        return sum(each.session is not None for each in [*self._connections])

    async def run(self) -> None:
        await self._show_afresh()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._commands.run())
            group.create_task(self._tell_of_silence())
            group.create_task(self._refresh())
            await self._listener.run(partial(self._admit, group), self._read_credentials)

    def _read_credentials(self) -> None:
        self._tls = self.settings.tls_context()

    async def _admit(self, group: asyncio.TaskGroup, accepted: socket.socket, peer: str) -> None:
        """A stranger is turned away before TLS has cost anything."""
        if not (is_allowed := self.settings.admits(peer)) or not self._has_place():
            accepted.close()
            why = "all places are taken" if is_allowed else "it is not in allow"
            self._journal.connection(peer, "rejected", why)
            return
        silent = [each for each in self._connections if not each.has_spoken]
        if len(silent) >= MAX_SILENT:
            counts = Counter(each.peer for each in silent)
            oldest_of_the_busiest = max(silent, key=lambda each: counts[each.peer])
            self._drop(oldest_of_the_busiest, "it was silent, and another needed its place")
        self._journal.connection(peer, "accepted")
        new_session = partial(Session, self._image, self._commands, self._journal)
        connection = Connection(peer, new_session, self._has_place)
        self._connections[connection] = group.create_task(self._serve(connection, accepted))

    async def _serve(self, connection: Connection, accepted: socket.socket) -> None:
        try:
            self._journal.connection(
                connection.peer, "closed", await connection.serve(accepted, self._tls)
            )
        finally:
            self._connections.pop(connection, None)

    def _has_place(self) -> bool:
        return sum(each.has_spoken for each in self._connections) < MAX_MASTERS

    def _drop(self, connection: Connection, why: str) -> None:
        self._connections.pop(connection).cancel()
        self._journal.connection(connection.peer, "closed", why)

    def _tell_news(self) -> None:
        for connection in self._connections:
            if connection.session:
                connection.session.look_for_news()

    async def _show_afresh(self) -> None:
        if snapshot := await self._look():
            self.show(snapshot)

    async def _refresh(self) -> None:
        while await self._is_outdated.wait():
            self._is_outdated.clear()
            await self._show_afresh()
            await asyncio.sleep(_REFRESH_GAP_S)

    async def _tell_of_silence(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            if self._image.is_stale:
                self._tell_news()
