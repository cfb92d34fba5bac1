"""Who moves a DER for commissioning: the running daemon, or else the same cycle in this process."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from gateway.commissioning.wire import holder
from gateway.config.site import Site
from gateway.config.site_file import Reserves
from gateway.daemon import discovery
from gateway.daemon.control.cycle import Cycle, Resumed
from gateway.daemon.control.device_access import DeviceAccess
from gateway.daemon.control.requests import change_lockout
from gateway.daemon.lock import claim, is_claimed
from gateway.local_api.replies import Done, Reply, StepTestProgress
from gateway.local_api.requests import (
    AnyRequest,
    EndStepTest,
    GetNewestReading,
    Lockout,
    ReadRegisters,
    RenewStepTest,
    RequestError,
)
from gateway.state import lockouts
from gateway.uplink.local import DaemonError, ask
from gateway.uplink.local_server import LocalServer


class Rig(Protocol):
    """Both raise DaemonError on a refusal."""

    def renew(self, request: RenewStepTest) -> StepTestProgress: ...

    def finish(self, request: EndStepTest) -> Done: ...


@contextlib.asynccontextmanager
async def rig(site: Site, unreleased: dict[str, str]) -> AsyncIterator[Rig]:
    """However the block ends, `unreleased` then has each DER that could not be released."""
    state_dir = site.settings.site.state_dir
    if is_claimed(state_dir):
        yield _ThroughDaemon(state_dir)
        return
    endpoints = [device.address.endpoint for device in site.devices.values()]
    for endpoint in endpoints:
        if other := holder(endpoint, None):
            raise DaemonError(f"the daemon on {other[0]} holds {endpoint}; use its site file")
    with claim(state_dir):
        alone = _Alone(site)
        server = LocalServer(state_dir, alone.answer_others)
        jobs = alone.tick(), server.run(), discovery.announce(site)
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            async with alone.cycle.devices.running():
                yield alone
        finally:
            unreleased |= alone.cycle.devices.unreleased
            for task in tasks:
                task.cancel()


class _ThroughDaemon:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir

    def renew(self, request: RenewStepTest) -> StepTestProgress:
        return ask(self._state_dir, request)

    def finish(self, request: EndStepTest) -> Done:
        return ask(self._state_dir, request)


class _Alone:
    """Every DER but the one under test is locked out, so nothing is written to it."""

    def __init__(self, site: Site) -> None:
        site = replace(site, settings=site.settings.model_copy(update={"reserves": Reserves()}))
        self.cycle = Cycle(site, Resumed([], 0.0), lambda *_: None, self._order_changed)
        self._device_access = DeviceAccess(self.cycle)
        self._all = frozenset(site.settings.ders)
        self.cycle.book.lock(self._all)
        self.cycle.start()

    def _order_changed(self, code: str, *_: object) -> None:
        if code == "order_ended":
            self.cycle.book.lock(self._all)

    async def tick(self) -> None:
        while True:
            self.cycle.tick(0.05)
            await asyncio.sleep(0.1)

    def renew(self, request: RenewStepTest) -> StepTestProgress:
        if request.power_kw is not None:
            locked = lockouts.recall(self.cycle.site)
            self.cycle.book.lock(self._all - {request.der} | locked)
        with self._locking_on_refusal():
            return self._device_access.step_test.renew(request)

    def finish(self, request: EndStepTest) -> Done:
        with self._locking_on_refusal():
            return self._device_access.step_test.finish(request)

    @contextlib.contextmanager
    def _locking_on_refusal(self) -> Iterator[None]:
        try:
            yield
        except RequestError as refusal:
            self.cycle.book.lock(self._all)
            raise DaemonError(str(refusal)) from None

    async def answer_others(self, request: AnyRequest) -> Reply:
        match request:
            case ReadRegisters():
                return self._device_access.read(request)
            case GetNewestReading():
                return self._device_access.newest(request)
            case Lockout():
                return change_lockout(self.cycle, request)
        raise RequestError("the daemon is not running, and `dergate commission` holds the site")
