"""Reads one device at its own rate, for ever."""

import asyncio
import contextlib
from collections.abc import Callable

from gateway.config.devices import DeviceSettings
from gateway.config.profile import Profile
from gateway.drivers.modbus import RETRY_CAP_S, LinkError, ModbusLink, RefusedError
from gateway.drivers.registers import blocks
from gateway.flexframe.reading import Reading

_USED_POINTS = ("frequency", "power", "soc", "available_power", "reactive_power")


async def wait_at_most(event: asyncio.Event, timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()


class Poller:
    def __init__(
        self,
        settings: DeviceSettings,
        profile: Profile,
        link: ModbusLink,
        on_reading: Callable[[Reading], None],
    ) -> None:
        self.problem: str | None = link.problem
        self.outages = 0
        self.answering = asyncio.Event()
        self._settings, self._link, self._on_reading = settings, link, on_reading
        used = {name: point for name, point in profile.points.items() if name in _USED_POINTS}
        # Frequency is read last, so that it is fresh when control steps.
        self._blocks = sorted(blocks(used), key=lambda block: "frequency" in block.points)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        period_s = 1 / self._settings.poll_hz
        due, failures = loop.time(), 0
        while True:
            try:
                await self._poll()
            except LinkError as error:
                self.problem = str(error)
                self.outages += self.answering.is_set()
                self.answering.clear()
                await self._back_off(failures)
                due, failures = loop.time(), failures + 1
            else:
                # Absolute deadlines do not drift; polls that were missed are not made up.
                due, failures = max(due + period_s, loop.time()), 0
                await asyncio.sleep(due - loop.time())

    async def _back_off(self, failures: int) -> None:
        """A dead unit leaves the link to its neighbours; a new connection is tried at once."""
        if self._link.connected.is_set():
            await asyncio.sleep(min(0.02 * 2 ** min(failures, 10), RETRY_CAP_S))
        else:
            await wait_at_most(self._link.connected, RETRY_CAP_S / 4)

    async def _poll(self) -> None:
        settings = self._settings
        values: dict[str, float | None] = {}
        refusal = None
        for block in self._blocks:
            try:
                words = await self._link.read(
                    settings.address.unit,
                    block.table,
                    block.address,
                    block.count,
                    settings.timeout_s,
                )
            except RefusedError as error:
                refusal = error
            else:
                values |= block.decode(words)
        if refusal and not values:
            raise refusal
        self.problem = str(refusal) if refusal else None
        self.answering.set()
        now = asyncio.get_running_loop().time()
        hz, power_kw, soc_pct, available_kw, kvar = map(values.get, _USED_POINTS)
        self._on_reading(Reading(now, hz, power_kw, soc_pct, available_kw, reactive_kvar=kvar))
