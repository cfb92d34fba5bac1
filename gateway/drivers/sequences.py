"""Carries out a profile's steps: writes, pauses, waits, and the heartbeats that change."""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable

from gateway.config.steps import Write
from gateway.drivers.modbus.link import LinkError
from gateway.drivers.modbus.registers import decode
from gateway.drivers.point_writer import PointWriter, bits, masked
from gateway.drivers.reader import Reader

LOOK_S = 0.2
"""How often a wait reads its point."""
BEAT_S = 1.0


class StepError(LinkError):
    """The device answers, but did not do what a step needs."""


def _go_on() -> None:
    pass


class Sequencer:
    def __init__(self, points: PointWriter, reader: Reader) -> None:
        self._points, self._reader = points, reader

    async def run(self, steps: Iterable[Write]) -> None:
        for step in steps:
            await self.take(step)

    async def take(self, step: Write, guard: Callable[[], None] = _go_on) -> None:
        """`guard` is called throughout a wait, and ends it by raising."""
        if step.pause_s:
            await asyncio.sleep(step.pause_s)
        elif step.until:
            await self._wait(step, guard)
        else:
            await self.put(step.point, self.words(step, step.value or 0.0), step.mask)

    async def put(
        self, name: str, words: list[int], mask: int | None = None, again: bool = True
    ) -> bool:
        """`again` writes even a value that the device holds, unless it keeps that in flash."""
        again = again and not self._reader.point(name).stored
        if mask:
            return await self._points.write_bits(name, words, mask, again)
        return await self._points.write_words(name, words, again)

    def words(self, step: Write, value: float) -> list[int]:
        if step.mask:
            return bits(self._reader.point(step.point), int(value))
        return self._points.encode(step.point, value)

    def is_value_of(self, step: Write, words: list[int]) -> bool:
        held = masked(self._reader.point(step.point), words, step.mask)
        return held == self.words(step, step.value or 0.0)

    async def holds(self, step: Write) -> bool:
        return self.is_value_of(step, await self._points.read(step.point))

    async def verify(self, step: Write) -> None:
        if step.verify and step.value is not None and not await self.holds(step):
            raise StepError(f"{step.point} does not hold the {step.value:g} that was written")

    async def _wait(self, step: Write, guard: Callable[[], None]) -> None:
        """A device that is starting may be busy or silent for a while, so that ends no wait."""
        loop = asyncio.get_running_loop()
        assert step.timeout_s
        deadline = loop.time() + step.timeout_s
        while True:
            guard()
            try:
                value = await self._value(step)
            except LinkError as error:
                seen = str(error)
            else:
                if value is not None and round(value, 6) in step.until:
                    return
                seen = "it has no value" if value is None else f"it is {value:.10g}"
            if loop.time() >= deadline:
                wanted = " or ".join(map(str, step.until))
                cause = f"{step.point} did not become {wanted} within {step.timeout_s:g} s"
                raise StepError(f"{cause}: {seen}")
            await asyncio.sleep(min(LOOK_S, deadline - loop.time()))

    async def _value(self, step: Write) -> float | None:
        point, words = self._reader.point(step.point), await self._points.read(step.point)
        times = self._reader.times(step.point)
        if not times or (value := decode(point, words, times)) is None:
            return None
        return int(value) & step.mask if step.mask else value


class Heartbeat:
    """One step that counts or alternates. Its value moves on only once the device has taken it."""

    def __init__(self, step: Write, sequencer: Sequencer, on_beat: Callable[[], None]) -> None:
        self.every_s = step.every_s or BEAT_S
        self._again_s = min(self.every_s / 4, LOOK_S)
        self.failure: str | None = None
        self.failing_since = math.inf
        self._step, self._sequencer, self._on_beat = step, sequencer, on_beat
        top = step.count_to or 0
        counting = (count % (top + 1) for count in itertools.count(1))
        self._values = counting if top else itertools.cycle(step.alternate)
        self._value, self._due = next(self._values), -math.inf

    async def beat(self) -> None:
        """Does nothing until the next beat is due. One that fails is due again soon."""
        step, now = self._step, asyncio.get_running_loop().time()
        if now < self._due - 0.005:
            return
        due = self._due if now - self._due < self.every_s / 2 else now
        self._due = due + self.every_s
        try:
            words = self._sequencer.words(step, self._value)
            await self._sequencer.put(step.point, words, step.mask)
        except LinkError as error:
            self.failure, self._due = f"its heartbeat fails: {error}", now + self._again_s
            self.failing_since = min(self.failing_since, now)
            return
        self.failure, self.failing_since, self._value = None, math.inf, next(self._values)
        self._on_beat()

    async def run(self, may_beat: Callable[[], bool]) -> None:
        loop = asyncio.get_running_loop()
        while True:
            if may_beat():
                await self.beat()
            left_s = self._due - loop.time()
            await asyncio.sleep(left_s if left_s > 0 else self._again_s)
