"""Reading a device: through the daemon that holds it, or else over a link of our own."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import AsyncIterator
from pathlib import Path
from typing import cast

from gateway.config.address import Endpoint, SerialPort
from gateway.config.point import Table
from gateway.config.profile import Bus
from gateway.config.site import Site
from gateway.daemon import discovery
from gateway.daemon.lock import is_claimed
from gateway.drivers.connection import CONNECT_TIMEOUT_S
from gateway.drivers.modbus.link import LinkError, ModbusLink, RefusedError, link_for
from gateway.local_api.replies import KnownDevice
from gateway.local_api.requests import ReadRegisters
from gateway.uplink.local import DaemonError, ask

PATIENCE_S = 60.0


class BarredError(DaemonError):
    """Control depends on the link, and cannot wait for a unit that may be silent."""


class Wire:
    through_daemon = False

    def __init__(self) -> None:
        self.round_trips_s: list[float] = []
        self.addresses: dict[int, str] = {}
        """By unit, as the daemon has them: its line settings hold, whatever was asked for."""
        self.known: dict[int, KnownDevice] = {}

    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]:
        raise NotImplementedError


class _Own(Wire):
    def __init__(self, link: ModbusLink, bus: Bus) -> None:
        super().__init__()
        self._link, self._bus, self._connection = link, bus, 0

    async def connect(self) -> None:
        """Gives up at the link's first failure, so that a wrong address is told at once."""
        before, until = self._link.problem, time.monotonic() + CONNECT_TIMEOUT_S + 1.5
        while not self._link.connected.is_set():
            has_failed = self._link.problem != before and not self._link.connections
            if has_failed or time.monotonic() > until:
                raise LinkError(self._link.problem)
            await asyncio.sleep(0.005)

    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]:
        await self.connect()
        is_new, self._connection = (
            self._connection != self._link.connections,
            self._link.connections,
        )
        await asyncio.sleep(self._bus.quiet_s if is_new else self._bus.gap_s)
        started = time.monotonic()
        words = await self._link.read(unit, table, address, count, timeout_s)
        self.round_trips_s.append(time.monotonic() - started)
        return words


class _Daemon(Wire):
    through_daemon = True

    def __init__(self, state_dir: Path, place: str) -> None:
        super().__init__()
        self._state_dir, self._place = state_dir, place

    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]:
        request = ReadRegisters(
            uuid.uuid4().hex, self._place, unit, cast(Table, table), address, count, timeout_s
        )
        until = time.monotonic() + PATIENCE_S
        got = ask(self._state_dir, request)
        while "wait_s" in got:
            if time.monotonic() > until:
                raise DaemonError("the daemon is busy with another tool's reads")
            await asyncio.sleep(got["wait_s"])
            got = ask(self._state_dir, request)
        if "barred" in got:
            raise BarredError(got["barred"])
        if "most" in got:
            size = got["most"]
            first = await self.read(unit, table, address, size, timeout_s)
            return first + await self.read(unit, table, address + size, count - size, timeout_s)
        self.addresses[unit] = got["address"]
        if known := got.get("known"):
            self.known[unit] = known
        if "refused" in got:
            raise RefusedError(got["refused"])
        if "silent" in got:
            raise LinkError(got["silent"])
        self.round_trips_s.append(got["took_s"])
        return got["words"]


def holder(endpoint: Endpoint | SerialPort, site: Site | None) -> tuple[Path, str] | None:
    if site and is_claimed(state_dir := site.settings.site.state_dir):
        places = {str(device.address.endpoint) for device in site.devices.values()}
        if str(endpoint) in places:
            return state_dir, str(endpoint)
    try:
        return discovery.find_daemon(endpoint)
    except discovery.StrangerError as error:
        raise DaemonError(str(error)) from None


@contextlib.asynccontextmanager
async def opened(
    endpoint: Endpoint | SerialPort, site: Site | None = None, bus: Bus | None = None
) -> AsyncIterator[Wire]:
    if daemon := holder(endpoint, site):
        yield _Daemon(*daemon)
        return
    link = link_for(endpoint)
    wire, running = _Own(link, bus or Bus()), asyncio.create_task(link.run())
    try:
        await wire.connect()
        yield wire
    finally:
        running.cancel()
        await asyncio.wait([running])
