"""A socket or a serial port that is kept open, for ever."""

import asyncio
import os
from typing import cast

from gateway.config.address import Endpoint, SerialPort
from gateway.drivers.serial_port import SerialTransport, lasting_name, open_port

CONNECT_TIMEOUT_S = 2.0
RETRY_FLOOR_S, RETRY_CAP_S = 0.1, 1.0


class Connection(asyncio.BufferedProtocol, asyncio.Protocol):
    """It has its own buffer, since asyncio would allocate 256 KiB for every reply."""

    def __init__(self, endpoint: Endpoint | SerialPort) -> None:
        self.endpoint = endpoint
        self.connections = 0
        self.connected = asyncio.Event()
        self.problem = f"connecting to {endpoint}"
        self._transport: asyncio.Transport | None = None
        self._closed = asyncio.Event()
        self._retry_s = RETRY_FLOOR_S
        self._lasting_name: str | None = None
        self._buffer = memoryview(bytearray(4096))

    async def run(self) -> None:
        try:
            while True:
                self._closed.clear()
                try:
                    async with asyncio.timeout(CONNECT_TIMEOUT_S):
                        await self._open()
                except OSError as error:
                    verb = "open" if isinstance(self.endpoint, SerialPort) else "connect to"
                    self.problem = f"cannot {verb} {self.endpoint}: {_reason(error)}"
                else:
                    await self._closed.wait()
                await asyncio.sleep(self._retry_s)
                self._retry_s = min(2 * self._retry_s, RETRY_CAP_S)
        finally:
            self._drop(f"the link to {self.endpoint} is closed")

    async def _open(self) -> None:
        at = self.endpoint
        if isinstance(at, Endpoint):
            await asyncio.get_running_loop().create_connection(lambda: self, at.host, at.port)
            return
        name = self._lasting_name or await asyncio.to_thread(lasting_name, at.path)
        SerialTransport(await asyncio.to_thread(open_port, at, name), self)
        self._lasting_name = name if name != at.path else None

    def _drop(self, problem: str) -> None:
        transport, self._transport = self._transport, None
        if transport:
            self.problem = problem
            self.connected.clear()
            transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.connections += 1
        self.connected.set()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(bytes(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        is_port = isinstance(self.endpoint, SerialPort)
        self._drop(f"{self.endpoint} {'has gone' if is_port else 'closed the connection'}")
        self._closed.set()


def _reason(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return error.strerror.lower() if error.strerror else str(error) or "refused"
