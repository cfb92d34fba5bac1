"""The control process. It talks to devices and to the service process, and to nothing else."""

import asyncio
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

import structlog

from gateway.config.review import review
from gateway.config.site import Site
from gateway.control.book.order import Order
from gateway.daemon.alarm_book import AlarmBook
from gateway.daemon.cycle import Cycle, Resumed
from gateway.daemon.disturbances import Disturbances
from gateway.daemon.lock import claim
from gateway.daemon.logs import logging_to_stderr
from gateway.daemon.pipe import Message
from gateway.daemon.supervisor import Supervisor
from gateway.daemon.test_mode import RefusedError
from gateway.flexframe.records import Alarm, Event, Sample, rfc3339

TICKS_PER_S = 10
SETTLE_S = 1.0
"""Devices get this long to answer after a start before their absence is an event."""

log = structlog.get_logger()


def run(site: Site, resume: Callable[[Path], Resumed]) -> int:
    """Runs until a signal asks it to stop. Returns the exit status."""
    with claim(site.settings.site.state_dir), logging_to_stderr("control"):
        found = review(site)
        for problem in (*found.failures, *found.warnings):
            log.warning(problem.cause, key=problem.key)
        try:
            asyncio.run(_main(site, resume(site.settings.site.state_dir)))
        except Exception:
            log.exception("the control process failed")
            return 1
    return 0


async def _main(site: Site, resumed: Resumed) -> None:
    await _ControlProcess(site, resumed).run()


class _ControlProcess:
    def __init__(self, site: Site, resumed: Resumed) -> None:
        self._site_id = site.settings.site.id
        self._loop = asyncio.get_running_loop()
        self._started = self._loop.time()
        self._stop = asyncio.Event()
        self._cycle = Cycle(site, resumed, partial(self._event, "info"), self._tell_of_order)
        self._book = AlarmBook()
        nominal_hz = site.settings.frequency.nominal_hz
        self._disturbances = Disturbances(nominal_hz, site.settings.store.disturbance_hz)
        self._supervisor = Supervisor(site, self._answer, self._take, self._greeting)
        self._source: str | None = None

    async def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                self._loop.add_signal_handler(number, self._stop.set)
        self._event("info", "started", f"dergate started on site {self._site_id}")
        self._cycle.start()
        supervising = asyncio.create_task(self._supervisor.run())
        supervising.add_done_callback(lambda _: self._stop.set())
        try:
            async with self._cycle.devices.running():
                await self._tick_until_stopped()
        finally:
            self._keep_detail(self._disturbances.flush(self._loop.time()))
            unreleased = self._cycle.devices.unreleased
            for name, cause in unreleased.items():
                message = f"{name} could not be released, and may hold its setpoint ({cause})"
                self._event("raised", "release_failed", message, name)
            outcome = "" if unreleased else "; every DER in its hands was released"
            self._event("info", "stopped", f"dergate stopped{outcome}")
            await self._supervisor.stop(supervising)

    async def _tick_until_stopped(self) -> None:
        sample_due = self._started + 0.5
        while not self._stop.is_set():
            self._cycle.tick(0.5 / TICKS_PER_S)
            now = self._loop.time()
            if now - self._started >= SETTLE_S:
                self._note_changes(now)
            sample = self._cycle.sample()
            self._keep_detail(self._disturbances.add(now, sample))
            if now >= sample_due - 0.01:
                self._supervisor.record("sample", sample)
                self._supervisor.tell(self._state())
                sample_due += 1 + max(0, int(now - sample_due))
            # Ticks stay on one grid from the start, so that samples do not drift.
            await asyncio.sleep(-(self._loop.time() - self._started) % (1 / TICKS_PER_S))

    def _keep_detail(self, samples: list[Sample]) -> None:
        if samples:
            self._supervisor.tell_surely({"type": "detail", "samples": samples})

    def _alarms(self) -> list[Alarm]:
        return self._cycle.alarms() + self._supervisor.alarms

    def _note_changes(self, now: float) -> None:
        for kind, alarm in self._book.update(now, self._alarms()):
            text = alarm.message if kind == "raised" else f"no longer: {alarm.message}"
            self._event(kind, alarm.code, text, alarm.subject)
        frequency = self._cycle.decision.frequency
        if frequency and frequency.source != self._source:
            self._source = frequency.source
            message = f"frequency is taken from {self._source}"
            self._event("info", "frequency_source", message, self._source)

    def _event(
        self,
        kind: Literal["raised", "cleared", "info"],
        code: str,
        message: str,
        subject: str | None = None,
    ) -> None:
        (log.warning if kind == "raised" else log.info)(message, kind=kind, code=code)
        now = rfc3339(time.time())
        event = Event(time=now, kind=kind, code=code, subject=subject, message=message)
        self._supervisor.record("event", event.model_dump())

    def _tell_of_order(self, code: str, order: Order, text: str) -> None:
        source = "" if order.source == "mqtt" else f" from {order.source}"
        self._event("info", code, f"the {order.type} {order.id}{source} {text}", order.id)
        if code == "order_ended":
            self._supervisor.tell_surely(
                {"type": "ended", "key": order.key, "number": order.number}
            )

    def _state(self) -> Message:
        is_wrong = bool(self._cycle.book.clock.behind_s)
        return {"type": "state", "ders": self._cycle.states(), "clock_is_wrong": is_wrong}

    def _greeting(self) -> Message:
        book = self._cycle.book
        orders = [*book.waiting.values(), *(each.order for each in book.running.values())]
        return {"orders": [order.as_dict() for order in orders], "state": self._state()}

    def _take(self, message: Message) -> None:
        if message["type"] == "orders":
            self._cycle.take(map(Order.from_dict, message["orders"]))
            self._supervisor.tell(self._state())
        elif message["linked"]:
            self._cycle.book.linked_at = self._loop.time()

    def _lock(self, request: Message) -> Message:
        cycle, names = self._cycle, frozenset(request["ders"])
        is_lockout = request["ask"] == "lockout"
        cycle.book.lock(cycle.book.locked | names if is_lockout else cycle.book.locked - names)
        cycle.take([])
        self._supervisor.tell(self._state())
        held = [name for name in names if not cycle.devices.is_released(name)]
        return {"held": {name: cycle.devices.unreleased.get(name) for name in held}}

    def _answer(self, request: Message) -> Message:
        answers = {"status": self._status, "test": self._test, "test_end": self._end_test}
        answers |= {"lockout": self._lock, "unlock": self._lock}
        if answer := answers.get(str(request.get("ask"))):
            return answer(request)
        return {"error": "the daemon does not know this request"}

    def _test(self, request: Message) -> Message:
        cycle, now = self._cycle, self._loop.time()
        try:
            cycle.test_mode.renew(now, request, cycle.decision.frequency)
        except RefusedError as error:
            return {"error": str(error)}
        cycle.step()
        return {"at_s": now, "sample": cycle.sample()}

    def _end_test(self, request: Message) -> Message:
        self._cycle.test_mode.finish(request.get("run"))
        self._cycle.step()
        return {}

    def _status(self, request: Message) -> Message:
        return {
            "site": self._site_id,
            **self._cycle.sample(),
            "alarms": [alarm.model_dump() for alarm in self._alarms()],
            "orders": [
                {"id": o.id, "source": o.source, "type": o.type, "end": rfc3339(o.end_s)}
                for o in (each.order for each in self._cycle.book.running.values())
            ],
            "orders_waiting": len(self._cycle.book.waiting),
            "pid": os.getpid(),
            "uptime_s": round(self._loop.time() - self._started, 1),
        }
