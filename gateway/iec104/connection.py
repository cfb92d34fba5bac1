"""One master's socket, with its link, and its session while data transfer is started."""

import asyncio
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from typing import cast

import structlog

from gateway.iec104.link import Link, LinkError
from gateway.iec104.session import Session

T0_S = 10.0
"""For the TLS handshake."""
TICK_S = 0.5

NewSession = Callable[[str, Callable[[], None]], Session]


class Connection(asyncio.Protocol):
    def __init__(self, peer: str, new_session: NewSession, has_place: Callable[[], bool]) -> None:
        """`has_place` is asked when the master sends its first bytes."""
        self.peer = peer
        self.session: Session | None = None
        self._new_session, self._has_place = new_session, has_place
        self._link = Link(self._write, self._end_session, time.monotonic())
        self._transport: asyncio.Transport | None = None
        self._closed: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        # Bytes wait unseen while this process is held up, and one tick may come before they are
        # read. So all that is known of them is that they came after the tick before the last.
        self._ticked_at = deque([time.monotonic()], maxlen=2)

    @property
    def has_spoken(self) -> bool:
        return self._link.has_spoken

    async def serve(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> str | None:
        """Until the connection ends. Returns why, unless the master ended it."""
        try:
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._shake_hands(accepted, tls)
            while not self._closed.done():
                self._ticked_at.append(now := time.monotonic())
                self._link.tick(now)
                await asyncio.wait([self._closed], timeout=TICK_S)
            return self._closed.result()
        except LinkError as error:
            return str(error)
        except OSError as error:
            return f"its handshake failed ({getattr(error, 'reason', None) or 'it broke off'})"
        finally:
            self._close(None)

    async def _shake_hands(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        loop, deadline = asyncio.get_running_loop(), time.monotonic() + T0_S
        shaking = asyncio.create_task(loop.connect_accepted_socket(lambda: self, accepted, ssl=tls))
        try:
            while not shaking.done():
                self._ticked_at.append(now := time.monotonic())
                if now >= deadline:
                    raise LinkError(f"its handshake took more than {T0_S:g} s")
                await asyncio.wait([shaking], timeout=TICK_S)
            shaking.result()
        finally:
            if shaking.cancel():  # It may not have begun, and then has not taken the socket over.
                shaking.add_done_callback(lambda _: accepted.close())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._closed.done():
            return
        try:
            if not self.has_spoken and not self._has_place():
                raise LinkError("all places are taken")
            for asdu in self._link.receive(data, time.monotonic()):
                self._started().take(asdu, self._ticked_at[0])
            if self._link.is_started:
                self._started()
                self._flush()
        except LinkError as error:
            self._close(str(error))
        except Exception:
            structlog.get_logger().exception("an IEC 104 frame could not be handled")
            self._close("the station failed")

    def pause_writing(self) -> None:
        self._close("it does not read what it is sent")

    def connection_lost(self, exc: Exception | None) -> None:
        self._close(None)

    def _started(self) -> Session:
        self.session = self.session or self._new_session(self.peer, self._flush)
        return self.session

    def _flush(self) -> None:
        while self.session and self._link.has_room and (asdu := self.session.next_asdu()):
            self._link.send(asdu.encode(), time.monotonic())

    def _write(self, frame: bytes) -> None:
        if self._transport and not self._closed.done():
            self._transport.write(frame)

    def _end_session(self) -> None:
        if self.session:
            self.session.end()
            self.session = None

    def _close(self, why: str | None) -> None:
        self._end_session()
        if not self._closed.done():
            self._closed.set_result(why)
        if self._transport:
            self._transport.abort()
