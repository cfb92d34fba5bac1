"""Keeps the service process alive and fed, without ever waiting for it."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import assert_never

from gateway.config.site import Site
from gateway.control.book.order import Order
from gateway.daemon import lifeline
from gateway.daemon.control.backlog import Backlog
from gateway.daemon.messages import (
    Answer,
    Detail,
    Hello,
    Lease,
    NewOrders,
    NewSite,
    OrderEnded,
    Question,
    Reload,
    Report,
    SiteChanged,
    State,
    Stop,
)
from gateway.daemon.pipe import ControlEnd, encode
from gateway.flexframe.records import Alarm, Event, Sample
from gateway.local_api.replies import Done, Reply
from gateway.local_api.requests import ControlRequest, RequestError

SILENT_S = 20.0
"""The service reports each second. One that is silent for this long is hung, and is replaced."""
LATE_S = 2.0
STOP_S = 3.0
MAX_ENDED, MAX_DETAIL = 5000, 60
"""What waits for a service that is down: orders that ended, and five minutes of 10 Hz records."""
RESTART_FLOOR_S, RESTART_CAP_S = 0.2, 10.0


class Supervisor:
    def __init__(
        self,
        site: Site,
        answer: Callable[[ControlRequest], Reply],
        take: Callable[[Report | NewOrders | NewSite], None],
        greeting: Callable[[], tuple[list[Order], State]],
    ) -> None:
        self.alarms: list[Alarm] = []
        self._answer, self._take, self._greeting = answer, take, greeting
        self._run, self._site = uuid.uuid4().hex, site
        self._ended: deque[OrderEnded] = deque(maxlen=MAX_ENDED)
        self._detail: deque[bytes] = deque(maxlen=MAX_DETAIL)
        self._backlog = Backlog()
        self._pipe: ControlEnd | None = None
        self._stopping = False
        self._heard_at = time.monotonic()

    def is_silent(self) -> bool:
        return time.monotonic() - self._heard_at > LATE_S

    def record(self, record: Sample | Event) -> None:
        self._backlog.add(record)
        self._feed()

    def tell(self, message: State) -> None:
        """For what is soon said again."""
        if self._pipe and not self._pipe.congested:
            self._pipe.send(message)

    def tell_reliably(self, message: OrderEnded | Detail | Reload) -> None:
        if isinstance(message, OrderEnded):
            self._ended.append(message)
        else:
            self._detail.append(encode(message))
        self._feed()

    def change_to(self, site: Site, state: State) -> None:
        self._site = site
        if self._pipe:
            self._pipe.send(SiteChanged(site, state))

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        delay_s = RESTART_FLOOR_S
        while not self._stopping:
            started = loop.time()
            try:
                with lifeline.held() as line:
                    cause = await self._serve_once(line)
            except OSError as error:
                cause = f"could not start: {error}"
            message = f"the service process {cause}; control goes on, and samples wait for it"
            last_known = [alarm for alarm in self.alarms if alarm.code != "service_down"]
            self.alarms = [Alarm(code="service_down", message=message), *last_known]
            if loop.time() - started > RESTART_CAP_S:
                delay_s = RESTART_FLOOR_S
            await asyncio.sleep(0 if self._stopping else delay_s)
            delay_s = min(2 * delay_s, RESTART_CAP_S)

    async def stop(self, running: asyncio.Task[None]) -> None:
        """Gives the service a few seconds to store the rest, and then ends it."""
        self._stopping = True
        if self._pipe:
            for data in (*self._detail, *iter(self._backlog.next_unsent, None)):
                self._pipe.send_encoded(data)
            self._pipe.send(Stop())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(running, STOP_S if self._pipe else 0)

    async def _serve_once(self, line: int) -> str:
        ours, theirs = socket.socketpair()
        pipe = await ControlEnd.over(ours)
        with contextlib.closing(pipe):
            with theirs:
                # Its own process group keeps Ctrl-C from it: control says when it ends.
                process = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", "-m", "gateway.daemon.service", str(line)),
                    pass_fds=[line],
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    process_group=0,
                )
            try:
                self._pipe = pipe
                orders, state = self._greeting()
                pipe.send(Hello(self._run, self._site, orders, state, [*self._ended], self.alarms))
                self._ended.clear()
                self._backlog.rewind()
                self._feed()
                await self._listen(pipe)
                return f"ended with status {await asyncio.wait_for(process.wait(), STOP_S)}"
            except (TimeoutError, ValueError):
                return "stopped answering"
            finally:
                self._pipe = None
                if process.returncode is None:
                    with contextlib.suppress(ProcessLookupError):
                        process.kill()
                    await process.wait()

    async def _listen(self, pipe: ControlEnd) -> None:
        async with asyncio.timeout(SILENT_S) as silence:
            async for message in pipe.messages():
                silence.reschedule(asyncio.get_running_loop().time() + SILENT_S)
                self._heard_at = time.monotonic()
                match message:
                    case Report():
                        self._backlog.confirm(message.stored)
                        self.alarms = message.alarms
                        self._feed()
                        self._take(message)
                    case NewOrders() | NewSite():
                        self._take(message)
                    case Lease() if time.monotonic() > message.deadline:
                        pipe.send(Answer(message.id, RequestError("it came too late")))
                    case Lease():
                        self._take(NewOrders(message.orders))
                        pipe.send(Answer(message.id, Done()))
                    case Question():
                        try:
                            pipe.send(Answer(message.id, self._answer(message.request)))
                        except RequestError as refusal:
                            pipe.send(Answer(message.id, refusal))
                    case _:
                        assert_never(message)

    def _feed(self) -> None:
        while self._pipe and not self._pipe.congested and (self._ended or self._detail):
            if self._ended:
                self._pipe.send(self._ended.popleft())
            else:
                self._pipe.send_encoded(self._detail.popleft())
        while self._pipe and not self._pipe.congested and (data := self._backlog.next_unsent()):
            self._pipe.send_encoded(data)
