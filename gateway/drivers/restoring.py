"""The writes that hand a device back as it was found.

Invariants:
- A step that fails does not keep the later ones from being tried.
- A saved setpoint is written back only once everything else has been, since until then the
  device could act on it under the gateway's settings.
- A setpoint is not written twice with one value, and a device that has been released already is
  written only what it does not show.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from itertools import groupby

from gateway.config.steps import Write
from gateway.drivers.as_found import AsFound
from gateway.drivers.modbus.link import BusyError, LinkError, RefusedError
from gateway.drivers.modbus.registers import decode
from gateway.drivers.point_writer import PointWriter, masked, place
from gateway.drivers.reader import Reader
from gateway.drivers.sequences import Sequencer, StepError

TRIES, BUSY_TRIES, RETRY_S = 2, 8, 0.05
"""The wait doubles, so a device may be busy for 6 s."""

Job = Callable[[], Awaitable[object]]


async def persist(job: Job, only: type[LinkError] = LinkError) -> None:
    """A step that has timed out by itself is not waited for again."""
    for tried in range(1, BUSY_TRIES + 1):
        try:
            await job()
        except only as error:
            tries = BUSY_TRIES if isinstance(error, BusyError) else TRIES
            if isinstance(error, StepError) or tried >= tries:
                raise
            await asyncio.sleep(RETRY_S * 2 ** (tried - 1))
        else:
            return


class Restorer:
    """For one release, or for the end of one sequence."""

    def __init__(self, reader: Reader, points: PointWriter, found: AsFound) -> None:
        self._reader, self._points, self._found = reader, points, found
        self._profile, self._sequencer = reader.profile, Sequencer(points, reader)
        names = (*self._profile.setpoint_names, "reactive_setpoint")
        self._setpoints = {self._place(n): n for n in names if n in self._profile.points}
        self._failures: list[LinkError] = []

    async def attempt(self, job: Job) -> bool:
        try:
            await (job() if self._failures else persist(job))
        except LinkError as error:
            self._failures.append(error)
            return False
        return True

    @property
    def is_whole(self) -> bool:
        return not self._failures

    def conclude(self) -> None:
        if self._failures:
            raise self._failures[0]

    async def is_on_its_own(self) -> bool:
        """It shows that it is out of the gateway's mode, or that another controller has it."""
        if not (modes := self._ended_modes()):
            return False
        held = [await self._all_hold([step]) for step in modes]
        return (False in held and True not in held) or await self._has_another_timer()

    async def _has_another_timer(self) -> bool:
        """If the gateway did set a timer that shows another time, that timer releases it."""
        if "revert_timer" not in self._profile.points:
            return False
        try:
            words = await self._points.read("revert_timer")
        except LinkError:
            return False
        own = self._points.encode("revert_timer", self._profile.control.revert_s)
        timer_s = decode(self._reader.point("revert_timer"), words)
        if timer_s is None or words == own:
            return False
        return timer_s > 0 or self._found.saved.is_released

    async def _look(self, name: str) -> None:
        with contextlib.suppress(LinkError):
            await self._points.read(name)

    async def finish_reset(self) -> None:
        """A pulse that is left high would go on clearing faults."""
        writes = [step for step in self._profile.control.reset if step.is_write]
        for register in dict.fromkeys((step.point, step.mask) for step in writes):
            own = [step for step in writes if (step.point, step.mask) == register]
            if len(own) > 1:
                await self.attempt(partial(self._sequencer.take, own[-1]))

    async def undo_start(self) -> None:
        control = self._profile.control
        if control.stop:
            await self._follow(control.stop)
        else:
            await self._put_back(step for step in control.start if step.is_write)

    async def restore(self) -> None:
        control = self._profile.control
        named = {self._place(step.point) for step in control.release if step.is_write}
        modes = self._ended_modes()
        differing = [name for key, name in self._setpoints.items() if key not in named]
        await self._follow(control.release)
        await self._put_back(self._settings(), control.release)
        # Out of the gateway's mode the setpoint moves nothing. Otherwise it stays at release_kw.
        if differing and not self._failures and await self._all_hold(modes) is False:
            await self._put_back(Write(point=name, restore=True) for name in differing)
        elif not self._failures:
            limits = [each.point for each in control.limits if each.point in differing]
            await self._put_back(Write(point=name, restore=True) for name in limits)

    def _ended_modes(self) -> list[Write]:
        return [step for step in self._profile.control.modes if self._is_ended_by_release(step)]

    def _is_ended_by_release(self, mode: Write) -> bool:
        return any(
            step.restore or step.value != mode.value
            for step in self._profile.control.release
            if step.is_write and self._place(step.point) == self._place(mode.point)
        )

    def _settings(self) -> list[Write]:
        control = self._profile.control
        feeders = [step for step in control.heartbeat if not step.beats]
        if "revert_timer" in self._profile.points:
            feeders.append(Write(point="revert_timer", restore=True))
        if not (control.modes or control.release):
            # Only its timeout gives such a device its own control back, so that is not turned off.
            feeders = [step for step in feeders if any(self._found.words(step.point) or [])]
        reverts = [Write(point=n, restore=True) for each in control.limits for n in each.reverts]
        steps = [*control.prepare, *reverts, *feeders, *control.take_over]
        return [step for step in steps if step.is_write and not step.leave]

    async def _all_hold(self, modes: Sequence[Write]) -> bool | None:
        """None where the device does not say."""
        held: list[bool] = []

        async def look(step: Write) -> None:
            words = await self._points.read(step.point)
            if decode(self._reader.point(step.point), words) is not None:
                held.append(self._sequencer.is_value_of(step, words))

        try:
            for step in modes:
                await persist(partial(look, step))
        except LinkError:
            return None
        return all(held) if held else None

    async def _follow(self, steps: Iterable[Write]) -> None:
        for is_setpoint, run in groupby(steps, self._restores_setpoint):
            own = list(run)
            if is_setpoint and self._failures:
                continue
            if is_setpoint and self._profile.control.method == "window":
                pair = [s for s in own if self._setpoints[self._place(s.point)].endswith("_limit")]
                await self.attempt(partial(self._restore_window, pair))
                own = [step for step in own if step not in pair]
            for step in own:
                await self.attempt(partial(self._take, step))

    def _restores_setpoint(self, step: Write) -> bool:
        return step.restore and self._place(step.point) in self._setpoints

    async def _take(self, step: Write) -> None:
        is_repeat = step.is_write and self._found.saved.is_released and bool(self._ended_modes())
        if is_repeat:
            await self._look(step.point)
        if not step.is_write:
            await self._sequencer.take(step)
        elif not step.restore:
            own = self._sequencer.words(step, step.value or 0.0)
            await self._sequencer.put(step.point, own, step.mask, again=not is_repeat)
            await self._sequencer.verify(step)
        elif words := await self._restored(step):
            again = not (is_repeat or self._restores_setpoint(step))
            await self._sequencer.put(step.point, words, step.mask, again)
            if step.verify and not await self._holds(step, words):
                raise StepError(f"{step.point} does not hold the value that was restored")

    async def _restore_window(self, steps: Sequence[Write]) -> None:
        words = {step.point: each for step in steps if (each := await self._restored(step))}
        await self._points.write_together(words)

    async def _restored(self, step: Write) -> list[int] | None:
        """With no record, only a value that may still be the gateway's own is changed."""
        if (words := self._found.words(step.point)) or step.value is None:
            return words
        if self._place(step.point) not in self._setpoints:
            control, held = self._profile.control, await self._points.read(step.point)
            ours = [s for s in (*control.prepare, *control.modes) if s.point == step.point]
            is_hidden = decode(self._reader.point(step.point), held) is None
            if not (is_hidden or any(self._sequencer.is_value_of(each, held) for each in ours)):
                return None
        return self._sequencer.words(step, step.value)

    async def _put_back(self, steps: Iterable[Write], but: Sequence[Write] = ()) -> None:
        """The last first. Bits that a step in `but` writes are that step's."""
        masks: dict[str, int] = {}
        for step in reversed(list(steps)):
            masks[step.point] = masks.get(step.point, 0) | (step.mask or -1)
        for name, mask in masks.items():
            for step in but:
                if step.is_write and self._place(step.point) == self._place(name):
                    mask &= ~(step.mask or -1)
            if mask and (words := self._found.words(name)):
                await self.attempt(partial(self._put_if_changed, name, words, mask))

    async def _put_if_changed(self, name: str, words: list[int], mask: int) -> None:
        """So a command that clears itself is not written, as 0 might be another command."""
        point = self._reader.point(name)
        try:
            is_same = masked(point, await self._points.read(name), mask) == masked(
                point, words, mask
            )
        except RefusedError:
            is_same = False
        if not is_same:
            await self._sequencer.put(name, words, None if mask == -1 else mask)

    async def _holds(self, step: Write, words: list[int]) -> bool:
        point, held = self._reader.point(step.point), await self._points.read(step.point)
        return masked(point, held, step.mask) == masked(point, words, step.mask)

    def _place(self, name: str) -> str:
        return place(self._profile.points[name])
