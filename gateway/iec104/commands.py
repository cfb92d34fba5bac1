"""Setpoint commands: which of them may act, and their way to whatever obeys them.

Those of all masters wait in one queue, so they act in the order of their arrival or not at all.
"""

import asyncio
import math
import struct
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

import structlog

from gateway.config.iec104 import StationPoint
from gateway.iec104 import asdu
from gateway.iec104.asdu import Asdu, Cause
from gateway.iec104.image import Image, Snapshot
from gateway.iec104.journal import Journal

SELECT_S = 10.0
TAG_S = 10.0
WAIT_S = 5.0
"""Less than a master waits for a confirmation, so that nothing acts that it has given up on."""
MAX_WAITING = 1000
_TOO_LATE = "it waited too long"


class Setpoint(NamedTuple):
    name: str
    value: float
    """Without the point's scale."""
    lease_s: float
    peer: str
    deadline: float
    is_wanted: Callable[[], bool]
    """It must not act after the deadline, nor once this is false."""


Obey = Callable[[Setpoint], Awaitable[bool]]
"""Returns whether it was accepted."""
Look = Callable[[], Awaitable[Snapshot | None]]


class Master(Protocol):
    peer: str
    has_ended: bool

    def reply(self, *answers: Asdu) -> None: ...


class Command(NamedTuple):
    master: Master
    point: StationPoint
    request: Asdu
    arrived_at: float
    """The earliest that it can have reached the station."""

    @property
    def value(self) -> float:
        return float(struct.unpack_from("<f", self.request.element)[0])

    @property
    def is_select(self) -> bool:
        return bool(self.request.element[4] & asdu.SELECT)

    @property
    def sender(self) -> tuple[Master, int]:
        return self.master, self.request.originator

    @property
    def terms(self) -> tuple[float, int]:
        """What an execute must repeat of its select."""
        return self.value, self.request.element[4] & ~asdu.SELECT

    @property
    def left_s(self) -> float:
        return self.arrived_at + WAIT_S - time.monotonic()


class Commands:
    def __init__(
        self,
        image: Image,
        journal: Journal,
        obey: Obey,
        look: Look,
        show: Callable[[Snapshot], None],
    ) -> None:
        self._image, self._journal = image, journal
        self._obey, self._look, self._show = obey, look, show
        self._selects: dict[int, tuple[Command, float]] = {}
        """By address, each with the moment at which it lapses."""
        self._waiting: asyncio.Queue[Command] = asyncio.Queue(MAX_WAITING)

    def take(self, command: Command) -> None:
        select = self._select_at(command.point)
        self.drop_select(command.master, command.request)
        if fault := _fault(command, select):
            self._refuse(command, fault)
        elif command.request.cause == Cause.DEACTIVATION:
            command.master.reply(command.request.confirmation(True))
        elif command.is_select:
            self._selects[command.point.address] = command, time.monotonic() + SELECT_S
            command.master.reply(command.request.confirmation(True))
        elif self._waiting.full():
            self._refuse(command, "too many commands wait")
        else:
            self._waiting.put_nowait(command)

    def drop_select(self, master: Master, request: Asdu) -> None:
        """Whatever else its sender says to a point uses the select up."""
        select, _ = self._selects.get(request.address, (None, 0.0))
        if select and select.sender == (master, request.originator):
            del self._selects[request.address]

    def drop_selects(self, master: Master) -> None:
        held = self._selects.items()
        self._selects = {address: each for address, each in held if each[0].master is not master}

    async def run(self) -> None:
        while True:
            command = await self._waiting.get()
            try:
                await self._execute(command)
            except Exception:
                structlog.get_logger().exception("a command could not be handled")
                command.master.reply(command.request.confirmation(False))
            # A refusal for the rate never waits, so a flood would starve the other tasks.
            await asyncio.sleep(0)

    def _select_at(self, point: StationPoint) -> Command | None:
        select, lapses_at = self._selects.get(point.address, (None, 0.0))
        return select if time.monotonic() < lapses_at else None

    async def _execute(self, command: Command) -> None:
        if command.master.has_ended or command.left_s <= 0:
            self._refuse(command, "its master has left" if command.master.has_ended else _TOO_LATE)
            return
        request = command.request
        if not await self._obey(self._setpoint(command)):
            command.master.reply(request.confirmation(False))
            return
        # An interrogation that follows the confirmation shows what the command has done.
        snapshot = await self._look()
        termination = [request.mirror(Cause.ACTIVATION_TERM)] * command.point.select
        command.master.reply(request.confirmation(True), *termination)
        if snapshot:
            self._show(snapshot)

    def _setpoint(self, command: Command) -> Setpoint:
        return Setpoint(
            command.point.name,
            command.value / command.point.scale,
            self._image.settings.lease_s,
            command.master.peer,
            command.arrived_at + WAIT_S,
            lambda: not command.master.has_ended,
        )

    def _refuse(self, command: Command, why: str) -> None:
        self._journal.refused(command.master.peer, command.point.name, why)
        command.master.reply(command.request.confirmation(False))


def _fault(command: Command, select: Command | None) -> str | None:
    if select and select.sender != command.sender:
        return "another master has selected the point"
    if command.request.cause == Cause.DEACTIVATION:
        return None if select else "there is no select to cancel"
    if not math.isfinite(command.value):
        return "its value is no number"
    if command.left_s <= 0:
        return _TOO_LATE
    if command.point.timed and (fault := _fault_of_tag(command.request.element[5:])):
        return fault
    if command.is_select:
        return None if command.point.select else "the point is direct, and takes no select"
    if not command.point.select:
        return None
    if not select:
        return "the point is not selected"
    return None if select.terms == command.terms else "another value was selected"


def _fault_of_tag(tag: bytes) -> str | None:
    try:
        age_s = time.time() - asdu.tagged_s(tag)
    except ValueError as error:
        return str(error)
    return f"its time is {age_s:+.0f} s off" if abs(age_s) > TAG_S else None
