"""The site's devices, grouped by the link that they share, so that a new site file disturbs only
the links on which something changed."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import replace

from gateway.config.site import Site
from gateway.drivers.devices import Devices
from gateway.drivers.timetable import poll_origins
from gateway.flexframe.reading import Reading

_DRIVERS_USE = {
    *("address", "poll_hz", "timeout_s", "invert", "word_order", "channel", "heeds_state"),
    *("kind", "min_kw", "max_kw", "max_kva", "release_kw", "phases", "voltage_v"),
    *(
        "heeds_zeros",
        "auto_start",
        "auto_reset_tries",
        "keep_found_limit",
        "hybrid_with",
        "partner",
        "power_meter",
        "capacity_kwh",
    ),
}


class _Group:
    def __init__(
        self,
        site: Site,
        names: list[str],
        on_reading: Callable[[str], None],
        readings: dict[str, Reading],
        origins: Mapping[str, float],
    ) -> None:
        settings = site.settings
        own = {
            table: {name: each for name, each in getattr(settings, table).items() if name in names}
            for table in ("meters", "ders")
        }
        self.site = replace(site, settings=settings.model_copy(update=own))
        self.ders = list(own["ders"])
        self.devices = Devices(self.site, on_reading, readings, origins)
        self.stopping, self.stopped = asyncio.Event(), asyncio.Event()

    def facts(self) -> dict[str, object]:
        return {
            name: (
                self.site.profiles[name],
                {key: getattr(each, key, None) for key in _DRIVERS_USE},
            )
            for name, each in self.site.devices.items()
        }

    async def run(self) -> None:
        try:
            async with self.devices.running():
                await self.stopping.wait()
        finally:
            self.stopped.set()


class DeviceLinks:
    def __init__(self, site: Site, on_reading: Callable[[str], None]) -> None:
        self.readings: dict[str, Reading] = {}
        self._on_reading = on_reading
        self._started = asyncio.get_running_loop().time()
        self._groups = self._grouped(site)
        self._retired: dict[str, str] = {}
        self._tasks = asyncio.TaskGroup()

    def of(self, name: str) -> Devices | None:
        return next((g.devices for g in self._groups if name in g.site.devices), None)

    @property
    def unreleased(self) -> dict[str, str]:
        found = dict(self._retired)
        for group in self._groups:
            found |= group.devices.unreleased
        return found

    def set(self, setpoints_kw: Mapping[str, float], reactive_kvar: Mapping[str, float]) -> None:
        for group in self._groups:
            if group.ders:
                own = {name: setpoints_kw[name] for name in group.ders if name in setpoints_kw}
                group.devices.set(own, reactive_kvar)

    def is_released(self, name: str) -> bool:
        return (devices := self.of(name)) is None or devices.is_released(name)

    def problem(self, name: str) -> str | None:
        return devices.problem(name) if (devices := self.of(name)) else None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """However the block ends, every DER is released."""
        async with self._tasks:
            for group in self._groups:
                self._tasks.create_task(group.run())
            yield
            for group in self._groups:
                group.stopping.set()

    async def change_to(self, site: Site) -> None:
        """A DER that keeps its address and profile is handed on without a release."""
        wanted = self._grouped(site)
        facts = [group.facts() for group in wanted]
        leaving = [group for group in self._groups if group.facts() not in facts]
        kept = [group.facts() for group in self._groups if group not in leaving]
        handed_on = []
        for group in leaving:
            for name, device in group.site.devices.items():
                new = site.devices.get(name)
                was = device.address, group.site.profiles[name]
                if new and was == (new.address, site.profiles[name]):
                    group.devices.hand_on(name)
                    handed_on.append(name)
            group.stopping.set()
        for group in leaving:
            await group.stopped.wait()
            self._retired |= group.devices.unreleased
        self._groups = [group for group in self._groups if group not in leaving]
        for group in self._grouped(site):  # Anew, since a release has changed what was found.
            if group.facts() not in kept:
                for name in handed_on:
                    group.devices.take_on(name)
                self._groups.append(group)
                self._tasks.create_task(group.run())
        self._retired = {
            name: why for name, why in self._retired.items() if name not in site.devices
        }

    def _grouped(self, site: Site) -> list[_Group]:
        names: dict[object, list[str]] = {}
        for name, device in site.devices.items():
            names.setdefault(device.address.endpoint, []).append(name)
        origins = poll_origins(site, self._started)
        return [
            _Group(site, each, self._on_reading, self.readings, origins) for each in names.values()
        ]
