"""All of a site's devices: their newest readings, their setpoints, and their release."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial

from gateway.config.site import Site
from gateway.drivers.modbus import LinkError, ModbusLink
from gateway.drivers.poller import Poller
from gateway.drivers.writer import Writer
from gateway.flexframe.reading import Reading

RELEASE_S = 3.0


class Devices:
    def __init__(self, site: Site, on_reading: Callable[[str], None]) -> None:
        self.readings: dict[str, Reading] = {}
        self.unreleased: dict[str, str] = {}
        self._on_reading = on_reading
        endpoints = {device.address.endpoint for device in site.devices.values()}
        self._links = {endpoint: ModbusLink(endpoint) for endpoint in endpoints}
        self._pollers: dict[str, Poller] = {}
        self._writers: dict[str, Writer] = {}
        for name, device in site.devices.items():
            link, profile = self._links[device.address.endpoint], site.profiles[name]
            self._pollers[name] = poller = Poller(device, profile, link, partial(self._take, name))
            if der := site.settings.ders.get(name):
                self._writers[name] = Writer(der, profile, link, poller)

    def set(self, setpoints_kw: Mapping[str, float]) -> None:
        for name, power_kw in setpoints_kw.items():
            self._writers[name].set(power_kw)

    def problem(self, name: str) -> str | None:
        """What the wire knows of why this device is in trouble."""
        poller, writer = self._pollers.get(name), self._writers.get(name)
        return (poller.problem if poller else None) or (writer.problem if writer else None)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """However the block ends, every DER is released before the links close."""
        async with asyncio.TaskGroup() as link_group:
            links = [link_group.create_task(link.run()) for link in self._links.values()]
            try:
                async with asyncio.TaskGroup() as group:
                    workers: list[Poller | Writer] = [*self._pollers.values()]
                    workers += self._writers.values()
                    tasks = [group.create_task(worker.run()) for worker in workers]
                    yield
                    for task in tasks:
                        task.cancel()
            finally:
                await asyncio.gather(*map(self._release, self._writers))
                for task in links:
                    task.cancel()

    def _take(self, name: str, reading: Reading) -> None:
        writer = self._writers.get(name)
        if writer and not writer.takes_setpoints(reading.at_s):
            reading = reading._replace(takes_setpoints=False)
        self.readings[name] = reading
        self._on_reading(name)

    async def _release(self, name: str) -> None:
        try:
            async with asyncio.timeout(RELEASE_S):
                await self._writers[name].release()
        except (LinkError, TimeoutError) as error:
            self.unreleased[name] = str(error) or "no answer"
