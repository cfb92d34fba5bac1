"""Ends the gateway's hold on one DER: idles it, ends its sequences, and restores its settings."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from gateway.config.devices import DerSettings
from gateway.drivers.as_found import AsFound
from gateway.drivers.modbus.link import LinkError, ModbusLink, RefusedError
from gateway.drivers.point_writer import PointWriter
from gateway.drivers.poller import wait_at_most
from gateway.drivers.reader import Reader
from gateway.drivers.restoring import Restorer, persist
from gateway.drivers.sequences import Heartbeat

_AS_A_WHOLE = "release"
"""A release that keeps failing repeats its writes to flash, so it is spaced out as a write is."""


class Release:
    def __init__(
        self,
        der: DerSettings,
        link: ModbusLink,
        reader: Reader,
        points: PointWriter,
        found: AsFound,
        heartbeats: Sequence[Heartbeat],
    ) -> None:
        self._der, self._link, self._reader, self._points = der, link, reader, points
        self._found, self._saved, self._heartbeats = found, found.saved, heartbeats
        self._failure: str | None = None

    async def run(self, idle: Callable[[], Awaitable[None]], is_retry: bool) -> bool:
        """Returns whether the device needed it. `idle` writes `release_kw`.

        Every step is tried; the first failure is then raised.
        """
        flash, now = self._points.flash, asyncio.get_running_loop().time
        if not is_retry:
            flash.end_waits()
        elif self._failure and (flash.wait_s(_AS_A_WHOLE, now()) or flash.is_spent(now())):
            raise LinkError(self._failure)
        attempts, saved = flash.attempts, self._saved
        try:
            if is_needed := await self._is_needed():
                await self._hand_back(idle)
        except LinkError as error:
            self._failure = str(error)
            if flash.attempts > attempts:
                flash.attempt(_AS_A_WHOLE, now())
            raise
        if saved.is_held:
            saved.is_held = saved.is_started = saved.is_resetting = False
            await saved.keep()
        return is_needed

    async def _is_needed(self) -> bool:
        await wait_at_most(self._link.connected, max(1.0, self._der.timeout_s))
        if self._reader.profile.discover or not self._reader.values:
            await persist(self._try_to_read)
        profile, is_held = self._reader.profile, self._saved.is_held
        if not all(name in profile.points for name in profile.setpoint_names):
            if is_held:
                raise LinkError("the device no longer has the SunSpec model that it was taken by")
            return False
        self._points.forget()
        if is_held:
            return True
        # The record of a take-over may have been lost, so the device itself is asked.
        if await self._found.has_standing_limit():
            return False
        return not await Restorer(self._reader, self._points, self._found).is_on_its_own()

    async def _try_to_read(self) -> None:
        try:
            await self._reader.read()
        except RefusedError:
            if self._reader.profile.discover:
                raise

    async def _hand_back(self, idle: Callable[[], Awaitable[None]]) -> None:
        self._found.judge_limits()
        restorer = Restorer(self._reader, self._points, self._found)
        is_idle = await restorer.attempt(idle)
        if "reactive_setpoint" in self._reader.profile.points:
            await restorer.attempt(lambda: self._points.write({"reactive_setpoint": 0.0}))
        if self._saved.is_resetting:
            await restorer.finish_reset()
        # A stop may wait, and a heartbeat that ended meanwhile could trip the device.
        beating = self._heartbeats if is_idle and self._saved.is_held else []
        beats = [asyncio.create_task(each.run(lambda: True)) for each in beating]
        try:
            if self._saved.is_started:
                await restorer.undo_start()
            await restorer.restore()
        finally:
            for task in beats:
                task.cancel()
        restorer.conclude()
