"""One Modbus TCP connection, shared by the units behind it. All use of pymodbus is here.

pymodbus frames and decodes. The connection is ours, because its client reconnects by itself in
mid-request, lets a request wait out its timeout on a closed socket, and has no way to put a
write ahead of waiting reads.

Invariants: one request is on the wire at a time; writes go first; nothing is sent twice; a reply
counts only if its transaction, unit, function and size are the request's.
"""

import asyncio
import os
import struct
from collections import deque
from dataclasses import dataclass
from typing import cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from gateway.config.address import Endpoint

CONNECT_TIMEOUT_S = 2.0
RETRY_FLOOR_S, RETRY_CAP_S = 0.1, 1.0
SILENT_REQUESTS = 3
"""After this many timeouts in a row the connection may be half open, and is made anew."""

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path through the bridge",
    11: "the unit does not answer the bridge",
}


class LinkError(Exception):
    """No valid answer came."""


class RefusedError(LinkError):
    """The device is there, and said no."""


@dataclass(slots=True)
class _Request:
    pdu: ModbusPDU
    timeout_s: float
    reply: asyncio.Future[ModbusPDU]


class ModbusLink(asyncio.Protocol):
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.connections = 0
        self.connected = asyncio.Event()
        self.problem = f"connecting to {endpoint}"
        self._framer = FramerSocket(DecodePDU(is_server=False))
        self._transport: asyncio.Transport | None = None
        self._closed = asyncio.Event()
        self._writes: deque[_Request] = deque()
        self._reads: deque[_Request] = deque()
        self._sent: _Request | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._received = b""
        self._transaction = self._timeouts = 0
        self._retry_s = RETRY_FLOOR_S

    async def run(self) -> None:
        """Keep the connection up, for ever."""
        loop = asyncio.get_running_loop()
        try:
            while True:
                self._closed.clear()
                try:
                    async with asyncio.timeout(CONNECT_TIMEOUT_S):
                        host, port = self.endpoint.host, self.endpoint.port
                        await loop.create_connection(lambda: self, host, port)
                except OSError as error:
                    self.problem = f"cannot connect to {self.endpoint}: {_reason(error)}"
                else:
                    await self._closed.wait()
                await asyncio.sleep(self._retry_s)
                self._retry_s = min(2 * self._retry_s, RETRY_CAP_S)
        finally:
            if self._transport:
                self._transport.abort()

    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]:
        kind = ReadInputRegistersRequest if table == "input" else ReadHoldingRegistersRequest
        pdu = kind(address=address, count=count, dev_id=unit)
        reply = await self._ask(self._reads, pdu, timeout_s)
        if len(reply.registers) != count:
            raise LinkError(f"asked for {count} registers, and got {len(reply.registers)}")
        return list(reply.registers)

    async def write(
        self, unit: int, address: int, words: list[int], function: int, timeout_s: float
    ) -> None:
        kind = WriteSingleRegisterRequest if function == 6 else WriteMultipleRegistersRequest
        pdu = kind(address=address, registers=words, dev_id=unit)
        reply = await self._ask(self._writes, pdu, timeout_s)
        if reply.address != address or (function == 16 and reply.count != len(words)):
            raise LinkError(f"the answer to a write at {address} is for other registers")

    async def _ask(self, queue: deque[_Request], pdu: ModbusPDU, timeout_s: float) -> ModbusPDU:
        if self._transport is None:
            raise LinkError(self.problem)
        request = _Request(pdu, timeout_s, asyncio.get_running_loop().create_future())
        queue.append(request)
        self._send_next()
        reply = await request.reply
        if reply.isError():
            code = reply.exception_code
            cause = f"register {pdu.address}: {_EXCEPTIONS.get(code, f'exception {code}')}"
            raise LinkError(cause) if code in (10, 11) else RefusedError(cause)
        return reply

    def _send_next(self) -> None:
        while self._transport and not self._sent and (queue := self._writes or self._reads):
            request = queue.popleft()
            if request.reply.done():
                continue
            self._transaction = self._transaction % 0xFFFF + 1
            request.pdu.transaction_id = self._transaction
            self._sent = request
            self._transport.write(self._framer.buildFrame(request.pdu))
            self._timer = asyncio.get_running_loop().call_later(request.timeout_s, self._time_out)

    def _finish(self, outcome: ModbusPDU | LinkError) -> None:
        request, self._sent = self._sent, None
        if self._timer:
            self._timer.cancel()
        if request and not request.reply.done():
            if isinstance(outcome, LinkError):
                request.reply.set_exception(outcome)
            else:
                request.reply.set_result(outcome)

    def _time_out(self) -> None:
        self._timeouts += 1
        self._finish(LinkError(f"no answer from {self.endpoint}"))
        if self._timeouts >= SILENT_REQUESTS:
            self._drop(f"no answer from {self.endpoint}")
        self._send_next()

    def _drop(self, problem: str) -> None:
        transport, self._transport = self._transport, None
        if transport is None:
            return
        self.problem = problem
        self.connected.clear()
        transport.abort()
        self._finish(LinkError(problem))
        for queue in (self._writes, self._reads):
            while queue:
                self._sent = queue.popleft()
                self._finish(LinkError(problem))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._received, self._timeouts = b"", 0
        self.connections += 1
        self.connected.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._drop(f"{self.endpoint} closed the connection")
        self._closed.set()

    def data_received(self, data: bytes) -> None:
        self._received += data
        try:
            while self._received:
                used, unit, transaction, body = self._framer.decode(self._received)
                if len(self._received) > 2 * FramerSocket.MAX_SIZE and not used:
                    raise ValueError("no frame is this long")
                if not used:
                    break
                self._received = self._received[used:]
                self._match(unit, transaction, body)
        except (ModbusException, ValueError, IndexError, struct.error):
            self._drop(f"{self.endpoint} sent something that is not Modbus TCP")
        self._send_next()

    def _match(self, unit: int, transaction: int, body: bytes) -> None:
        function = body[0] & 0x7F
        asked = self._sent.pdu if self._sent else None
        if asked is None or (transaction, unit) != (asked.transaction_id, asked.dev_id):
            return
        if function != asked.function_code:
            raise ValueError("another function")
        self._timeouts, self._retry_s = 0, RETRY_FLOOR_S
        self._finish(self._framer.decoder.decode(body))


def _reason(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return (error.strerror or "refused").lower()
