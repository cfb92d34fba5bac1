"""The control cycle: read, decide, write. A frequency reading runs it at once; so does a timer."""

import asyncio
import time

from gateway.config.site import Site
from gateway.control import account
from gateway.control.controller import Controller
from gateway.daemon.clock import is_synchronised
from gateway.drivers.devices import Devices
from gateway.flexframe.records import Alarm, Sample, rfc3339


class Cycle:
    def __init__(self, site: Site) -> None:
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
        self.decision = self._controller.step(self._now, self.devices.readings, self._orders)
        self.devices.set(self.decision.setpoints_kw)

    def step_unless_within(self, age_s: float) -> None:
        if self._loop.time() - self._now >= age_s:
            self.step()

    def sample(self) -> Sample:
        now = rfc3339(time.time())
        return account.sample(self._controller, self.decision, self._orders, now, is_synchronised())

    def alarms(self) -> list[Alarm]:
        """Control's alarms, each with what the wire knows of its cause."""
        found = account.alarms(self._controller, self.decision, self._orders, self._now)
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
