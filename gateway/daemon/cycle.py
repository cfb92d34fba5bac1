"""The control cycle: read, decide, write. A frequency reading runs it at once; so does a timer."""

import asyncio
import time
from collections.abc import Callable

from gateway.config.site import Site
from gateway.control import account
from gateway.control.controller import Controller
from gateway.daemon.clock import is_synchronised
from gateway.daemon.test_mode import TestMode
from gateway.drivers.devices import Devices
from gateway.flexframe.records import Alarm, Sample, rfc3339


class Cycle:
    def __init__(self, site: Site, tell: Callable[[str, str], None]) -> None:
        self.test_mode = TestMode(site.settings.frequency.test_abort_hz, tell)
        self.devices = Devices(site, self._on_reading)
        self._loop = asyncio.get_running_loop()
        self._sources = frozenset(site.settings.frequency.sources)
        self._controller = Controller(site.spec())
        self._orders = site.standing_orders()
        self._heard: set[str] = set()
        self._now = self._loop.time()
        self.decision = self._controller.step(self._now, {}, self._orders)

    def step(self) -> None:
        self._now = self._loop.time()
        readings, testing = self.devices.readings, self.test_mode.orders
        self.decision = self._controller.step(self._now, readings, testing or self._orders)
        if testing:
            self.test_mode.watch(self._now, self.decision.frequency)
            if not self.test_mode.orders:
                self.decision = self._controller.step(self._now, readings, self._orders)
        self.devices.set(self.decision.setpoints_kw)

    def step_unless_within(self, age_s: float) -> None:
        if self._loop.time() - self._now >= age_s:
            self.step()

    def sample(self) -> Sample:
        now = rfc3339(time.time())
        return account.sample(self._controller, self.decision, now, is_synchronised())

    def alarms(self) -> list[Alarm]:
        """Control's alarms, each with what the wire knows of its cause."""
        found = account.alarms(self._controller, self.decision, self._now)
        return [
            alarm.model_copy(update={"message": f"{alarm.message} ({problem})"})
            if alarm.subject and (problem := self.devices.problem(alarm.subject))
            else alarm
            for alarm in found
        ]

    def _on_reading(self, name: str) -> None:
        if name in self._sources or name not in self._heard:
            self._heard.add(name)
            self.step()
