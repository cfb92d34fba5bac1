"""The service process: it runs its parts, and follows what control says. It ends with control.

Its standard input is the pipe to the control process.
"""

import asyncio
import contextlib
import signal
import socket
import sys
from collections.abc import AsyncIterator
from typing import assert_never

import structlog

from gateway.care.caretaker import Caretaker
from gateway.daemon.lifeline import after_predecessor
from gateway.daemon.logs import logging_to_stderr
from gateway.daemon.messages import (
    Answer,
    Detail,
    Hello,
    Numbered,
    OrderEnded,
    Reload,
    Report,
    SiteChanged,
    State,
    Stop,
    ToService,
)
from gateway.daemon.pipe import ServiceEnd
from gateway.daemon.priority import SERVICE_NICE, set_priority
from gateway.daemon.service.care import CaredFor, leave_failed_trial
from gateway.daemon.service.control_link import ControlLink
from gateway.daemon.service.parts import Parts
from gateway.daemon.service.requests import Requests
from gateway.flexframe.records import Event
from gateway.local_api.requests import RequestError
from gateway.state import held_devices, lockouts
from gateway.uplink.local_server import LocalServer


class _Service:
    def __init__(self, pipe: ServiceEnd, hello: Hello) -> None:
        self._pipe, self._hello = pipe, hello
        self._parts = Parts(hello.site, ControlLink(pipe))
        self._local = LocalServer(hello.site.settings.site.state_dir, Requests(self._parts).answer)
        self._care = Caretaker(CaredFor(self._parts))
        self._parts.handler.care = self._care.admit
        self._take_state(hello.state)
        self._parts.reloader.carry_on(hello.alarms)

    async def run(self, messages: AsyncIterator[ToService]) -> None:
        parts = self._parts
        await asyncio.to_thread(held_devices.remember, parts.site)
        await parts.recorder.open()
        await parts.handler.open(self._hello.orders, self._hello.ended)
        async with asyncio.TaskGroup() as group:
            parts.fill_slots(group)
            lasting = parts.recorder, parts.speeds, parts.proofs, parts.publisher, self._local
            tasks = [group.create_task(each.run()) for each in (*lasting, self._care)]
            tasks += [group.create_task(job) for job in (self._report(), parts.handler.run())]
            following = group.create_task(self._follow(messages, group))
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, following.cancel)
            await asyncio.wait([following])
            farewell = parts.cancel()
            for task in tasks:
                task.cancel()
            await parts.recorder.close()
            await parts.speeds.save()
            await parts.detail.finish()
            if farewell:
                await asyncio.wait([farewell])
            await parts.handler.close()

    async def _follow(self, messages: AsyncIterator[ToService], group: asyncio.TaskGroup) -> None:
        parts = self._parts
        async for message in messages:
            match message:
                case Stop():
                    parts.publisher.note_stop()
                    return
                case Answer():
                    parts.control.take(message)
                case State():
                    self._take_state(message)
                case Reload():
                    with contextlib.suppress(RequestError):  # It has raised an alarm.
                        await parts.reloader.reload()
                case SiteChanged():
                    group.create_task(parts.handler.leases.end_orphans(parts.site, message.site))
                    parts.change_to(message.site)
                    self._take_state(message.state)
                    parts.fill_slots(group)
                    await asyncio.to_thread(lockouts.keep, message.site)
                    await asyncio.to_thread(held_devices.remember, message.site)
                    parts.reloader.note_done()
                case OrderEnded():
                    parts.handler.note_ended(message.key, message.number)
                case Detail():
                    parts.detail.add_soon(message.samples)
                case Numbered():
                    self._record(message)
                case Hello():
                    raise ValueError("control has said hello twice")
                case _:
                    assert_never(message)

    def _record(self, message: Numbered) -> None:
        parts, run, record = self._parts, self._hello.run, message.record
        if isinstance(record, Event):
            parts.recorder.add(run, message.number, "event", record.model_dump())
            parts.publisher.note(record)
        else:
            parts.seq = parts.recorder.add(run, message.number, "sample", record)
            parts.note(record)

    def _take_state(self, state: State) -> None:
        handler = self._parts.handler
        handler.states, handler.clock_is_wrong = state.ders, state.clock_is_wrong
        handler.headroom.present = state.connection
        handler.under_test = state.under_test
        self._parts.frames.note_state()

    async def _report(self) -> None:
        parts = self._parts
        while True:
            if not self._pipe.congested:
                alarms = parts.alarms + self._local.alarms + self._care.alarms
                mqtt = parts.mqtt.part
                is_linked = not mqtt or mqtt.status()["connected"]
                self._pipe.send(
                    Report(parts.recorder.stored, alarms, is_linked, parts.proofs.stored)
                )
            await asyncio.sleep(1)


async def _serve() -> None:
    pipe = await ServiceEnd.over(socket.socket(fileno=sys.stdin.fileno()))
    messages = pipe.messages()
    if isinstance(hello := await anext(messages, None), Hello):
        with after_predecessor(hello.site.settings.site.state_dir):
            leave_failed_trial(hello.site, pipe)
            await _Service(pipe, hello).run(messages)


def main() -> int:
    set_priority(SERVICE_NICE)
    with logging_to_stderr("service"):
        try:
            asyncio.run(_serve())
        except Exception:
            structlog.get_logger().exception("the service process failed")
            return 1
    return 0
