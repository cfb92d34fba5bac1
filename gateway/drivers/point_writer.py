"""Writes a device's points, each only when it must be, and those in flash within a budget.

Invariants:
- A stored point is read before it is written, and is not written with the value that it holds,
  unless nothing else would keep the device from timing out.
- A write with no reply may have been carried out, so it is read back.
- A write to flash is recorded before it is sent, since the process may not outlive it.
"""

import asyncio
import math
import struct
from collections.abc import Mapping

from gateway.config.devices import DerSettings
from gateway.config.point import Point
from gateway.drivers.flash import FlashBudget
from gateway.drivers.flash_record import FlashRecord
from gateway.drivers.modbus.link import BusyError, LinkError, ModbusLink, RefusedError
from gateway.drivers.modbus.registers import decode, encode
from gateway.drivers.reader import Reader

SLOW_WRITE_S = 2.0
"""The minimum timeout of a write to flash, and to a device that has confirmed a write late."""
_COIL_ON = 0xFF00


def place(point: Point) -> str:
    return f"{'' if point.unit is None else point.unit}/{point.table}/{point.address}"


def bits(point: Point, number: int) -> list[int]:
    """A whole number as the point's registers, whatever its type's sign."""
    words = [number >> 16 * n & 0xFFFF for n in range(point.words)]
    return words[::-1] if point.word_order == "big" else words


def masked(point: Point, words: list[int], mask: int | None) -> list[int]:
    return [word & own for word, own in zip(words, bits(point, mask or -1), strict=True)]


class PointWriter:
    def __init__(
        self, der: DerSettings, link: ModbusLink, reader: Reader, record: FlashRecord
    ) -> None:
        self.flash = FlashBudget(reader.profile.control.stored_writes_per_day, record.paid_until())
        self._record = record
        self._link, self._reader = link, reader
        self._known: dict[str, list[int]] = {}
        self._stored: dict[str, list[int]] = {}
        """What was last written to flash, for a register that cannot be read."""
        self._unit, self._timeout_s = der.address.unit, der.timeout_s
        # A hybrid's limit is on the output of both.
        beside_kw = der.partner.max_kw if der.hybrid_with and der.partner else 0.0
        self._range_kw = der.min_kw, der.max_kw + beside_kw
        self._masking = asyncio.Lock()

    def forget(self) -> None:
        self._known.clear()

    def encode(self, name: str, value: float) -> list[int]:
        point, times = self._reader.point(name), self._reader.times(name)
        if times is None:
            raise LinkError(f"the device reports no scale or rating for {name}")
        low, high = -math.inf, math.inf
        if name == "power_setpoint" and value:
            low, high = self._range_kw
        elif name in self._reader.profile.setpoint_names or name == "reactive_setpoint":
            low, high = -abs(value), abs(value)
        if point.percent_of and (rated := self._reader.values.get(point.percent_of)):
            value = min(max(value, -rated), rated)
        try:
            return encode(point, value, low, high, times)
        except (struct.error, OverflowError):
            raise LinkError(f"{value:g} does not fit the device's {name}") from None

    async def read(self, name: str) -> list[int]:
        point = self._reader.point(name)
        words = await self._reader.words(point.unit, point.table, point.address, point.words)
        self._known[place(point)] = words
        return words

    async def holds(self, values: Mapping[str, float]) -> bool:
        """False where the device does not say."""
        try:
            return all([await self.read(n) == self.encode(n, v) for n, v in values.items()])
        except LinkError:
            return False

    async def write(self, values: Mapping[str, float], again: bool = False) -> bool:
        """Returns whether the device was given anything. `again` renews a value that it holds."""
        if len(values) == 1:
            ((name, value),) = values.items()
            return await self.write_words(name, self.encode(name, value), again)
        return await self.write_together({n: self.encode(n, v) for n, v in values.items()}, again)

    async def write_words(self, name: str, words: list[int], again: bool = False) -> bool:
        point = self._reader.point(name)
        if point.stored:
            await self._look(name)
            again = again and self._is_due(name)
        if self._known.get(key := place(point)) == words and not again:
            return False
        return await self._send(name, {key: point}, words)

    async def write_bits(self, name: str, words: list[int], mask: int, again: bool) -> bool:
        """One at a time, since a heartbeat and a sequence may share a register."""
        point = self._reader.point(name)
        async with self._masking:
            others = masked(point, await self.read(name), ~mask)
            pairs = zip(others, masked(point, words, mask), strict=True)
            return await self.write_words(name, [other | own for other, own in pairs], again)

    async def write_together(self, words: Mapping[str, list[int]], again: bool = False) -> bool:
        names = sorted(words, key=lambda name: self._reader.point(name).address)
        points = {name: self._reader.point(name) for name in names}
        for name, point in points.items():
            if point.stored:
                await self._look(name)
        due = [
            name
            for name, point in points.items()
            if self._known.get(place(point)) != words[name]
            or (again and (not point.stored or self._is_due(name)))
        ]
        if not due:
            return False
        first, last = points[names[0]], points[names[-1]]
        joined = [word for name in names for word in words[name]]
        spares_flash = any(point.stored for name, point in points.items() if name not in due)
        if last.address + last.words - first.address == len(joined) and not spares_flash:
            try:
                return await self._send(names[0], {place(p): p for p in points.values()}, joined)
            except BusyError:
                raise
            except RefusedError:
                pass
        # Limits that are written one by one must never cross: the one that rises goes first.
        for name in sorted(due, key=lambda each: -self._rise(points[each], words[each])):
            await self._send(name, {place(points[name]): points[name]}, words[name])
        return True

    def _rise(self, point: Point, words: list[int]) -> int:
        before = self._known.get(place(point), [0])[0]
        return (words[0] ^ 0x8000) - (before ^ 0x8000)

    def _is_due(self, name: str) -> bool:
        """Whether a stored point must be written with the value that it holds."""
        profile, now = self._reader.profile, asyncio.get_running_loop().time()
        after_s, renew_s = profile.releases_after_s, profile.control.renew_s
        feeders = {"revert_timer", *(step.point for step in profile.control.heartbeat)}
        is_fed = any(not profile.points[each].stored for each in feeders & profile.points.keys())
        if is_fed or not after_s or name not in profile.setpoint_names:
            return False
        rest_s = 0.95 * min(renew_s, after_s - renew_s)
        return self.flash.rested_s(place(profile.points[name]), now) >= rest_s

    async def _look(self, name: str) -> None:
        point = self._reader.point(name)
        if (key := place(point)) in self._known:
            return
        try:
            if decode(point, await self.read(name)) is not None:
                return
        except BusyError:
            raise
        except RefusedError:
            pass
        if key in self._stored:
            self._known[key] = self._stored[key]

    async def _send(self, name: str, points: Mapping[str, Point], words: list[int]) -> bool:
        """The points follow each other from `name` on, and are keyed by their places.

        Returns False if it is not known to have arrived.
        """
        first = next(iter(points.values()))
        usual = self._reader.profile.bus.write_function
        function: int = 16 if len(words) > 1 else first.write_function or usual
        sent, timeout_s = words, self._timeout_s
        if first.table == "coil":
            function, sent = 5, [_COIL_ON if words[0] else 0]
        unit = self._unit if first.unit is None else first.unit
        if stored := [key for key, point in points.items() if point.stored]:
            await self._pay(name, stored)
            timeout_s = max(timeout_s, SLOW_WRITE_S)
        before = [self._known.pop(key, []) for key in points]
        has_arrived = True
        try:
            await self._link.write(unit, first.address, sent, function, timeout_s)
        except RefusedError:
            raise
        except LinkError as error:
            await self._read_back(first, words, function, error)
            has_arrived = [word for held in before for word in held] != words
        for key, point in points.items():
            self._known[key] = words[point.address - first.address :][: point.words]
        for key in stored:
            self._stored[key] = self._known[key]
            self.flash.succeeded(key)
        return has_arrived

    async def _pay(self, name: str, places: list[str]) -> None:
        if not self._link.connected.is_set():
            raise LinkError(self._link.problem)
        now = asyncio.get_running_loop().time()
        if any(self.flash.wait_s(key, now) for key in places):
            raise LinkError(f"writes to {name} keep failing, so they are spaced out to spare flash")
        for key in places:
            self._stored.pop(key, None)
            self.flash.attempt(key, now)
        await self._record.keep(now, self.flash.paid_until)

    async def _read_back(
        self, first: Point, words: list[int], function: int, error: LinkError
    ) -> None:
        unit = self._unit if first.unit is None else first.unit
        try:
            held = await self._link.read(
                unit, first.table, first.address, len(words), self._timeout_s
            )
        except LinkError:
            raise error from None
        if held != words:
            hint = "; if it ignores function 6, set write_function = 16" * (function == 6)
            cause = f"it answers reads, but ignored a write to register {first.address}"
            raise LinkError(cause + hint)
        self._timeout_s = max(self._timeout_s, SLOW_WRITE_S)
