"""One Modbus link, over a socket or a serial port, shared by the units behind it.

The connection is ours and not pymodbus's, because its client reconnects by itself in mid-request,
lets a request wait out its timeout on a closed socket, has no way to put a write ahead of waiting
reads, and on RTU gives a late reply as the answer to the next request.

Invariants:
- One request is on the wire at a time, and nothing is sent twice.
- A reply counts only if its unit, function and size, and on TCP its transaction, are the request's.
- RTU has no transactions. So a unit that has not answered is left alone for a second timeout, and
  its next reply counts only if no other follows it.
"""

import asyncio
import math
from collections.abc import Callable

from gateway.config.address import TCP, Endpoint, SerialPort
from gateway.config.point import BIT_TABLES
from gateway.drivers.connection import RETRY_FLOOR_S, Connection
from gateway.drivers.modbus import framing
from gateway.drivers.modbus.framing import Framing, Heard, Query, Reply, RtuFraming, TcpFraming
from gateway.drivers.modbus.lateness import Lateness
from gateway.drivers.modbus.scheduler import Request, RequestScheduler

SILENT_REQUESTS = 3
"""After this many timeouts in a row a socket may be half open, and is made anew."""
SETTLE_S = 0.05
"""How long a doubtful reply is watched for more to come: three of a USB adapter's batches."""
BABBLE_S = 0.5
"""A line that is never silent holds a request back for no longer than this."""

_BUSY_EXCEPTIONS, _BRIDGE_EXCEPTIONS = (5, 6), (10, 11)
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "device busy with an earlier request",
    6: "device busy",
    10: "no path through the bridge",
    11: "the unit does not answer the bridge",
}


class LinkError(Exception):
    """No valid answer came."""


class RefusedError(LinkError):
    """The device is there, and said no."""


class BusyError(RefusedError):
    """The device said not now, which tells nothing of the register."""


class SlowError(LinkError):
    """The device answers, but only after the timeout."""

    def __init__(self, message: str, took_s: float) -> None:
        super().__init__(message)
        self.took_s = took_s


class ModbusLink(Connection):
    _loop: asyncio.AbstractEventLoop
    """Kept from the connection, since asking for it is a system call before Python 3.12."""

    def __init__(self, endpoint: Endpoint | SerialPort, frames: Framing) -> None:
        super().__init__(endpoint)
        port = endpoint if isinstance(endpoint, SerialPort) else None
        self._character_s, self._silence_s = (
            (port.character_s, port.silence_s) if port else (0.0, 0.0)
        )
        self._framing, self._scheduler = frames, RequestScheduler()
        self._sent: Request | None = None
        self._heard, self._lateness = Heard(), Lateness()
        self._last: Query | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = self._free_at = self._ended_at = -math.inf
        self._timeouts = 0

    def pace(self, unit: int, gap_s: float, quiet_s: float) -> None:
        """The minimum time from a unit's reply to its next request, and from connecting."""
        self._scheduler.pace(unit, gap_s, quiet_s)

    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]:
        reply = await self._ask(framing.read_request(unit, table, address, count), False, timeout_s)
        words = list(reply.registers)
        if table in BIT_TABLES:
            is_padded = 0 <= len(reply.bits) - count < 8
            words = [int(bit) for bit in (reply.bits[:count] if is_padded else reply.bits)]
        if len(words) != count:
            raise LinkError(f"asked for {count} registers, and got {len(words)}")
        return words

    async def write(
        self, unit: int, address: int, words: list[int], function: int, timeout_s: float
    ) -> None:
        pdu = framing.write_request(unit, address, words, function)
        reply = await self._ask(pdu, True, timeout_s)
        if reply.address != address or (function == 16 and reply.count != len(words)):
            raise LinkError(f"the answer to a write at {address} is for other registers")

    async def _ask(self, pdu: Query, is_write: bool, timeout_s: float) -> Reply:
        if self._transport is None:
            raise LinkError(self.problem)
        request = Request(pdu, is_write, timeout_s, self._loop.create_future())
        self._scheduler.add(request)
        self._send_next()
        reply = await request.reply
        if (code := reply.exception) is not None:
            cause = f"register {pdu.address}: {_EXCEPTIONS.get(code, f'exception {code}')}"
            if code in _BRIDGE_EXCEPTIONS:
                raise LinkError(cause)
            raise BusyError(cause) if code in _BUSY_EXCEPTIONS else RefusedError(cause)
        return reply

    def _send_next(self) -> None:
        if self._sent or not self._transport:
            return
        request = self._scheduler.take(self._loop.time(), self._free_at)
        if not isinstance(request, Request):
            self._at(request, self._send_next)
            return
        frame = self._framing.frame(request.pdu)
        self._sent = request
        self._transport.write(frame)
        wire_s = (len(frame) + framing.reply_bytes(request.pdu)) * self._character_s
        self._heard, self._deadline = Heard(), self._loop.time() + wire_s + request.timeout_s
        self._at(self._deadline, self._conclude)

    def _at(self, when: float, job: Callable[[], None]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, job) if when < math.inf else None

    def data_received(self, data: bytes) -> None:
        try:
            heard = self._framing.hear(data)
        except ValueError:
            self._drop(f"{self.endpoint} sent something that is not Modbus TCP")
            return
        now = self._loop.time()
        for ticket in heard.late:
            self._lateness.came(ticket, now)
        if self._sent is None:
            if heard.reply and self._last:
                self._lateness.came(self._framing.ticket(self._last), now)
            if now < self._ended_at + BABBLE_S:
                self._free_at = max(self._free_at, now + self._silence_s)
            return
        self._heard = heard
        is_confirmed = self._framing.is_numbered or not self._scheduler.failures(
            self._sent.pdu.dev_id
        )
        if heard.reply and is_confirmed:
            self._conclude()
        elif heard.reply or heard.is_final:
            settled_at = now + SETTLE_S + 2 * self._silence_s
            self._at(min(settled_at, self._deadline + SETTLE_S), self._conclude)
        else:
            self._at(self._deadline, self._conclude)

    def _conclude(self) -> None:
        if (request := self._sent) is None:
            return  # The timeout of a request that was answered.
        self._sent = None
        now, unit, (reply, fault, is_final, _) = self._loop.time(), request.pdu.dev_id, self._heard
        self._ended_at, self._free_at = now, now + max(self._silence_s, self.endpoint.gap_s)
        if reply is None:
            may_come = not (self._framing.is_numbered or is_final)
            self._scheduler.failed(unit, now, request.timeout_s, request.timeout_s * may_come)
            error = self._why_unanswered(request, fault, now)
            _fail(request, error)
            self._count_silence(unit, str(error))
        else:
            self._timeouts, self._retry_s, self._last = 0, RETRY_FLOOR_S, None
            self._lateness.answered(unit)
            if reply.exception in _BRIDGE_EXCEPTIONS:
                self._scheduler.failed(unit, now, request.timeout_s)
            else:
                self._scheduler.answered(unit, now)
            if not request.reply.done():
                request.reply.set_result(reply)
        if self._scheduler.has_waiting:
            self._send_next()

    def _why_unanswered(self, request: Request, fault: str | None, now: float) -> LinkError:
        if fault:
            self._last = None
            return LinkError(f"{self.endpoint}: {fault}")
        self._last, unit, timeout_s = request.pdu, request.pdu.dev_id, request.timeout_s
        self._lateness.timed_out(self._framing.ticket(request.pdu), unit, now - timeout_s)
        took_s = self._lateness.took_s(unit, now)
        if took_s is None or took_s <= timeout_s:
            return LinkError(f"no answer from {self.endpoint}")
        cause = f"its replies take {took_s:.2g} s, and timeout_s is {timeout_s:g}; raise timeout_s"
        return SlowError(f"{self.endpoint} is slow: {cause}", took_s)

    def _count_silence(self, unit: int, cause: str) -> None:
        self._timeouts += 1
        is_silent = min(self._timeouts, self._scheduler.failures(unit)) >= SILENT_REQUESTS
        if is_silent and isinstance(self.endpoint, Endpoint) and self._scheduler.all_fail():
            self._drop(cause)

    def _drop(self, problem: str) -> None:
        super()._drop(problem)
        self._at(math.inf, self._send_next)
        sent, self._sent = self._sent, None
        for request in filter(None, (sent, *self._scheduler.drain())):
            _fail(request, LinkError(problem))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._loop = asyncio.get_running_loop()
        self._framing.reset()
        self._scheduler.connected(self._loop.time())
        self._timeouts = 0
        super().connection_made(transport)


def link_for(endpoint: Endpoint | SerialPort) -> ModbusLink:
    is_tcp = endpoint.scheme == TCP
    return ModbusLink(endpoint, TcpFraming() if is_tcp else RtuFraming(endpoint.echo))


def _fail(request: Request, error: LinkError) -> None:
    if not request.reply.done():
        request.reply.set_exception(error)
