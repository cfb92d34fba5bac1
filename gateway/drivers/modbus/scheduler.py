"""Whose request goes on a shared link next. It has no I/O and no clock.

Writes go first, but a unit's second write lets a waiting read by, so that a stream of setpoints
cannot starve the polls. A unit that keeps failing rests for as long as others are using the link.
"""

import asyncio
import math
from collections import defaultdict
from dataclasses import dataclass

from gateway.drivers.modbus.framing import Query, Reply

REST_CAP_S = 5.0
IN_USE_S = 1.5


@dataclass(slots=True, eq=False)
class Request:
    pdu: Query
    is_write: bool
    timeout_s: float
    reply: asyncio.Future[Reply]


@dataclass(slots=True)
class _Unit:
    gap_s: float = 0.0
    quiet_s: float = 0.0
    failures: int = 0
    is_asked: bool = False
    free_at: float = -math.inf
    rests_until: float = -math.inf


class RequestScheduler:
    def __init__(self) -> None:
        self._units: dict[int, _Unit] = defaultdict(_Unit)
        self._waiting: list[Request] = []
        self._have_written: set[int] = set()
        self._connected_at = self._answered_at = -math.inf

    def pace(self, unit: int, gap_s: float, quiet_s: float) -> None:
        """Where several devices are one unit, the strictest holds."""
        each = self._units[unit]
        each.gap_s, each.quiet_s = max(each.gap_s, gap_s), max(each.quiet_s, quiet_s)

    def connected(self, now: float) -> None:
        self._connected_at = now

    def add(self, request: Request) -> None:
        self._units[request.pdu.dev_id].is_asked = True
        self._waiting.append(request)

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def drain(self) -> list[Request]:
        waiting, self._waiting = self._waiting, []
        return waiting

    def take(self, now: float, line_free_at: float) -> Request | float:
        """The next request, or else when to ask again."""
        request, again_at = None, math.inf
        for each in self._waiting.copy():
            if each.reply.done():
                self._waiting.remove(each)
            elif (due_at := self._due_at(each.pdu.dev_id, line_free_at)) > now:
                again_at = min(again_at, due_at)
            elif request is None or self._rank(each) < self._rank(request):
                request = each
        if request is None:
            return again_at
        self._waiting.remove(request)
        if request.is_write:
            self._have_written.add(request.pdu.dev_id)
        else:
            self._have_written.clear()
        return request

    def answered(self, unit: int, now: float) -> None:
        each = self._units[unit]
        each.failures, each.free_at, each.rests_until = 0, now + each.gap_s, -math.inf
        self._answered_at = now

    def failed(self, unit: int, now: float, timeout_s: float, hold_s: float = 0.0) -> None:
        each = self._units[unit]
        each.failures += 1
        each.free_at = now + max(each.gap_s, hold_s)
        if each.failures > 1:
            each.rests_until = now + min(timeout_s * 2 ** min(each.failures - 1, 10), REST_CAP_S)

    def failures(self, unit: int) -> int:
        return self._units[unit].failures

    def all_fail(self) -> bool:
        return all(each.failures for each in self._units.values() if each.is_asked)

    def _due_at(self, unit: int, line_free_at: float) -> float:
        each = self._units[unit]
        rests_until = min(each.rests_until, self._answered_at + IN_USE_S)
        return max(each.free_at, self._connected_at + each.quiet_s, rests_until, line_free_at)

    def _rank(self, request: Request) -> int:
        if not request.is_write:
            return 1
        return 2 if request.pdu.dev_id in self._have_written else 0
