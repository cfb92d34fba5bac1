"""A whole site emulated, each device at its own address.

async with Bench(site).running() as bench:
    bench.set_frequency(49.9)
    await bench.inject(Fault(device="bess", kind="silence", for_s=3))
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from typing import Self

from gateway.config.address import TCP, Endpoint, SerialPort
from gateway.config.errors import ConfigError, Problem, suggestion
from gateway.config.site import Site
from hil.condition import told
from hil.devices.hybrid import as_served
from hil.devices.instruments import BenchMeter, BenchPlant
from hil.devices.monitor import MonitorServer
from hil.devices.ports import Listener, Pty
from hil.devices.registers import Device, RegisterImage
from hil.devices.servers import ModbusServer, Station
from hil.faults import Fault
from hil.obstacles import obstacles, unopened
from hil.physics import SitePhysics
from hil.scenario import Change, Inputs, Load, Scenario, misfit


class Bench:
    def __init__(
        self,
        site: Site,
        scenario: Scenario | None = None,
        without: Iterable[str] = (),
        on_fault: Callable[[Fault, bool], None] = lambda _fault, _begins: None,
    ) -> None:
        """Call in a running loop. Raises ConfigError for a site that cannot be emulated."""
        self._site, self._scenario, self._on_fault = site, scenario or Scenario(), on_fault
        self._loop, left_out = asyncio.get_running_loop(), set(without)
        self.names = [name for name in site.devices if name not in left_out]
        if problems := [Problem(site.path, *each) for each in obstacles(site, left_out)]:
            raise ConfigError(*problems)
        self._nominal_hz = site.settings.frequency.nominal_hz
        self._physics = SitePhysics(site, self.names, self._loop.time(), self._scenario.seed)
        self._physics.prepare(self._scenario)
        self._playing = asyncio.Event()
        self.faults = self._physics.faults
        self.plants = {name: BenchPlant(self._physics, name) for name in self._physics.plants}
        self._served = as_served(self.plants)
        self._images: dict[str, RegisterImage] = {}
        self._names_by_endpoint: dict[Endpoint | SerialPort, list[str]] = {}
        # Where a meter and a DER are one unit, the DER's registers are the ones served.
        for name in sorted(self.names, key=lambda each: each not in site.settings.ders):
            self._names_by_endpoint.setdefault(site.devices[name].address.endpoint, []).append(name)
        self._ports = {at: self._port(at, names) for at, names in self._names_by_endpoint.items()}

    @property
    def physics(self) -> SitePhysics:
        """The site as it truly is at this moment."""
        self._physics.advance(self._loop.time())
        return self._physics

    @property
    def elapsed_s(self) -> float:
        return self._loop.time() - self._physics.started

    def frequency_hz(self) -> float | None:
        return self.physics.frequency_hz

    def power_kw(self) -> dict[str, float]:
        """What each DER truly makes, whatever it reports."""
        return {name: plant.power_kw for name, plant in self.physics.plants.items()}

    def connection_kw(self) -> float:
        """The true power at the connection: the DERs and the site's other load."""
        return self.physics.connection_kw

    def values(self) -> dict[str, float | None]:
        """Every true value, by the name that an expectation uses."""
        return self.physics.values()

    def set_frequency(self, hz: float, over_s: float = 0.0) -> None:
        self.physics.set_frequency(Change(hz=hz, over_s=over_s))

    def set_load(self, power_kw: float, over_s: float = 0.0, reactive_kvar: float = 0.0) -> None:
        """Consumption is negative."""
        load, physics = (
            Load(power_kw=power_kw, over_s=over_s, reactive_kvar=reactive_kvar),
            self.physics,
        )
        physics.load.change(physics.now, load.power_kw, load.over_s, load.reactive_kvar)

    def set_inputs(self, device: str, closed: Iterable[str]) -> None:
        """Closes these of the device's digital inputs, and opens all its others."""
        inputs = Inputs(device=device, closed=list(closed))
        if found := inputs.misfit(self._site, self.names):
            raise ValueError(found[1])
        self.physics.set_inputs(device, inputs.closed)

    def play(self) -> None:
        """Starts the scenario's time."""
        self.physics.play(self._scenario)
        self._playing.set()

    async def inject(self, fault: Fault) -> None:
        """Waits `at_s`, and returns when the fault is over. Cancel it to end the fault."""
        if fault.device not in self.names:
            cause = f'"{fault.device}" is not emulated; {suggestion(fault.device, self.names)}'
            raise ValueError(cause)
        if why := misfit(fault, self._site):
            raise ValueError(why)
        await asyncio.sleep(fault.at_s)
        self.physics.begin(fault)
        try:
            await self._show_on_the_wire(fault)
            await asyncio.sleep(fault.until_s - fault.at_s)
        finally:
            self.physics.end(fault)
            await self._plug(self._site.devices[fault.device].address.endpoint)
        self._on_fault(fault, False)

    @contextlib.asynccontextmanager
    async def running(self, play: bool = True) -> AsyncIterator[Self]:
        """Serves the devices. Without `play`, the scenario waits for a call of `play()`."""
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._close)
            for port in self._ports.values():
                if isinstance(port, Pty):
                    with contextlib.suppress(OSError):
                        port.clear_stale_link()
            for at in self._ports:
                await self._plug(at)
            if play:
                self.play()
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._act(each)) for each in self._scenario.faults]
                yield self
                for task in tasks:
                    task.cancel()

    async def _close(self) -> None:
        ports, self._ports = self._ports, {}
        for port in ports.values():
            await port.close()

    async def _act(self, fault: Fault) -> None:
        """The physics begins and ends a scenario's fault on time, however late this task is."""
        await self._playing.wait()
        await self._reach(fault.at_s)
        await self._show_on_the_wire(fault)
        await self._reach(fault.until_s)
        await self._plug(self._site.devices[fault.device].address.endpoint)
        self._on_fault(fault, False)

    async def _reach(self, elapsed_s: float) -> None:
        while (left_s := elapsed_s - self.elapsed_s) > 0:
            await asyncio.sleep(left_s)
        self._physics.advance(self._loop.time())

    async def _show_on_the_wire(self, fault: Fault) -> None:
        if fault.kind == "reboot" and fault.device in self._images:
            self._images[fault.device].reboot(self._loop.time())
        await self._plug(self._site.devices[fault.device].address.endpoint)
        self._on_fault(fault, True)

    async def _plug(self, at: Endpoint | SerialPort) -> None:
        """A serial adapter outlives a device's reboot, and so does a bridge."""
        if not (port := self._ports.get(at)):
            return
        faults = [self.faults[name] for name in self._names_by_endpoint[at]]
        is_gone = at.scheme == TCP and all(each.is_down for each in faults)
        try:
            is_out = is_gone or any("unplugged" in each for each in faults)
            await (port.close() if is_out else port.open())
        except OSError as error:
            key = f"{self._site.table(self._names_by_endpoint[at][0])}.address"
            raise ConfigError(Problem(self._site.path, key, unopened(at, error))) from None

    def _port(self, at: Endpoint | SerialPort, names: list[str]) -> Listener | Pty:
        profile = self._site.profiles[names[0]]
        if profile.telegram and profile.device.refresh_s and isinstance(at, SerialPort):
            device, faults = self._device(names[0]), self.faults[names[0]]
            every_s, nominal_hz = profile.device.refresh_s, self._nominal_hz
            return Pty(
                at, MonitorServer(profile.telegram, every_s, at, nominal_hz, device, faults).serve
            )
        server = ModbusServer([self._station(name) for name in names], at)
        if isinstance(at, SerialPort):
            return Pty(at, server.serve_rtu)
        return Listener(
            at.host, at.port, server.serve_tcp if at.scheme == TCP else server.serve_rtu
        )

    def _station(self, name: str) -> Station:
        settings, profile = self._site.devices[name], self._site.profiles[name]
        image = RegisterImage(profile, self._device(name), settings.address.unit, settings)
        image.told = partial(told, self.faults[name])
        self._images[name] = image
        return Station(image, self.faults[name])

    def _device(self, name: str) -> Device:
        return self._served.get(name) or BenchMeter(self._physics, name)
