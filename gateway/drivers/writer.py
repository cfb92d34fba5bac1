"""Takes one DER over, keeps its setpoint written, and lets it go.

Invariants:
- Only the newest setpoint is written, and nothing before the device has answered a read.
- After any gap the whole take-over is done again: the device may have restarted.
- A revert timer is set before the first setpoint, and fed at every renewal.
"""

import asyncio

from gateway.config.devices import DerSettings
from gateway.config.profile import Profile, Write
from gateway.drivers.modbus import LinkError, ModbusLink
from gateway.drivers.poller import Poller, wait_at_most
from gateway.drivers.registers import encode

RETRY_S = 0.2
SILENT_RETRY_S = 2.0
GIVE_UP_S = 1.0
"""Writes that have failed for this long mean that the DER is out of our hands."""


class Writer:
    def __init__(
        self, settings: DerSettings, profile: Profile, link: ModbusLink, poller: Poller
    ) -> None:
        self.problem: str | None = None
        self._settings, self._profile, self._link, self._poller = settings, profile, link, poller
        self._wanted_kw: float | None = None
        self._wanted: list[int] | None = None
        self._reactive: list[int] | None = None
        self._reactive_written: list[int] | None = None
        self._written: list[int] | None = None
        self._wake = asyncio.Event()
        self._taken_in: tuple[int, int] | None = None
        self._touched = False
        self._failing_since: float | None = None

    def set(self, power_kw: float, reactive_kvar: float | None = None) -> None:
        if reactive_kvar is not None:
            point, size = self._profile.points["reactive_setpoint"], abs(reactive_kvar)
            self._reactive = encode(point, reactive_kvar, -size, size)
            if self._reactive != self._reactive_written:
                self._wake.set()
        if power_kw != self._wanted_kw:
            self._wanted_kw = power_kw
            words = self._encode(power_kw)
            if words != self._wanted:
                self._wanted = words
                self._wake.set()
        if self._taken_in != self._epoch():
            self._wake.set()

    def takes_setpoints(self, now: float) -> bool:
        return self._failing_since is None or now - self._failing_since < GIVE_UP_S

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        renew_at = 0.0
        renewal: asyncio.TimerHandle | None = None
        await self._poller.answering.wait()
        while True:
            await self._wake.wait()
            await self._link.connected.wait()
            self._wake.clear()
            try:
                renewing = loop.time() >= renew_at - 0.01 or self._taken_in != self._epoch()
                await self._deliver(renewing)
            except LinkError as error:
                self.problem, self._taken_in = str(error), None
                self._failing_since = self._failing_since or loop.time()
                await asyncio.sleep(RETRY_S)
                await wait_at_most(self._poller.answering, SILENT_RETRY_S)
                self._wake.set()
                continue
            self.problem = self._failing_since = None
            if renewing:
                if renewal:
                    renewal.cancel()
                renew_at = loop.time() + self._profile.control.renew_s
                renewal = loop.call_at(renew_at, self._wake.set)

    async def _deliver(self, renewing: bool) -> None:
        control, epoch = self._profile.control, self._epoch()
        self._touched = True
        if renewing and "revert_timer" in self._profile.points:
            await self._write_value(Write(point="revert_timer", value=control.revert_s))
        if self._taken_in != epoch and control.take_over:
            # The setpoint goes first, or the device would act on whatever the register held.
            await self._write_setpoint()
            for write in control.take_over:
                await self._write_value(write)
        self._taken_in = epoch
        if renewing or self._wanted != self._written:
            await self._write_setpoint()
        if (words := self._reactive) is not None and (renewing or words != self._reactive_written):
            await self._write("reactive_setpoint", words)
            self._reactive_written = words

    async def release(self) -> None:
        """Call with `run` ended. Every step is tried; the first failure is then raised."""
        if not self._touched and not self._link.connected.is_set():
            return
        self._taken_in = self._failing_since = self.problem = None
        await wait_at_most(self._link.connected, 1.0)
        failures = []
        steps = [(self._profile.setpoint_name, self._encode(self._settings.release_kw))]
        if point := self._profile.points.get("reactive_setpoint"):
            steps.append(("reactive_setpoint", encode(point, 0.0)))
        for write in self._profile.control.release:
            steps.append((write.point, encode(self._profile.points[write.point], write.value)))
        for name, words in steps:
            try:
                await self._write(name, words)
            except LinkError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _epoch(self) -> tuple[int, int]:
        return self._link.connections, self._poller.outages

    def _encode(self, power_kw: float) -> list[int]:
        point = self._profile.points[self._profile.setpoint_name]
        if self._profile.is_switched or not power_kw:
            return encode(point, float(power_kw != 0))
        return encode(point, power_kw, self._settings.min_kw, self._settings.max_kw)

    async def _write_setpoint(self) -> None:
        if (words := self._wanted) is not None:
            await self._write(self._profile.setpoint_name, words)
            self._written = words

    async def _write_value(self, write: Write) -> None:
        await self._write(write.point, encode(self._profile.points[write.point], write.value))

    async def _write(self, name: str, words: list[int]) -> None:
        point, settings = self._profile.points[name], self._settings
        function = point.write_function or (6 if len(words) == 1 else 16)
        await self._link.write(
            settings.address.unit, point.address, words, function, settings.timeout_s
        )
