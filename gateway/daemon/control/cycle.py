"""The control cycle: read, decide, write. A frequency reading runs it at once; so does a timer."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gateway.config.fitness import unfit_alarms
from gateway.config.proof import Proof
from gateway.config.site import Site
from gateway.control.book.book import OrderBook, Tell
from gateway.control.book.order import Order
from gateway.control.controller import Controller
from gateway.control.reporting.alarms import control_alarms, device_alarms
from gateway.control.reporting.flexibility import der_states
from gateway.control.reporting.fulfilment import order_alarms
from gateway.control.reporting.sample import build_sample
from gateway.control.reporting.speeds import Measured, measured_by
from gateway.daemon.control.clock import is_synchronised
from gateway.daemon.control.device_links import DeviceLinks
from gateway.daemon.control.proof_gate import ProofGate
from gateway.daemon.control.signal_injection import SignalInjection
from gateway.flexframe.records import Alarm, Sample, rfc3339
from gateway.flexframe.state import DerState
from gateway.state import distrusted, lockouts, proofs, speeds


class Resumed(NamedTuple):
    orders: list[dict[str, Any]]
    last_sample_s: float
    raised: Sequence[Alarm] = ()


class Cycle:
    def __init__(
        self, site: Site, resumed: Resumed, tell: Callable[[str, str], None], tell_of_order: Tell
    ) -> None:
        settings, spec = site.settings, site.spec()
        self.signal_injection = SignalInjection(settings.frequency.test_abort_hz, tell)
        self.step_tested: str | None = None
        self.watch_step_test: Callable[[], bool] = lambda: False
        """Called before a step's setpoints are written. Returns whether it ended the test."""
        self.site, self._unfit = site, unfit_alarms(site)
        self.devices = DeviceLinks(site, self._on_reading)
        self.book = OrderBook(
            spec, site.standing_orders().sold_kw, resumed.last_sample_s, tell_of_order
        )
        self.book.lock(lockouts.recall(site))
        self.gate = ProofGate(site, proofs.stored(site, settings.ders))
        self.book.await_proof(self.gate.unproved)
        self._loop = asyncio.get_running_loop()
        self._sources = frozenset(settings.frequency.sources)
        self.controller = Controller(spec, measured=speeds.recall(site))
        self.controller.selector.distrust(distrusted.recall(settings))
        self._heard: set[str] = set()
        self.stepped_at = self._loop.time()
        self._resumed = resumed.orders

    def start(self) -> None:
        orders = []
        for values in self._resumed:
            with contextlib.suppress(TypeError, KeyError):
                orders.append(Order.from_dict(values))
        self.take(orders)

    async def change_to(self, site: Site) -> None:
        """The old site stays in control until the links that change have been changed."""
        settings, spec = site.settings, site.spec()
        old, locked = self.site.settings, frozenset[str]()
        if lockouts.places(settings) != lockouts.places(old):
            locked = await asyncio.to_thread(lockouts.recall, site)
        # A link that changes starts at once, and must get no setpoint that is unproved or locked.
        locked |= lockouts.inherited(self.book.locked, old, settings)
        self.book.lock(self.book.locked | locked)
        self.gate.change_to(site)
        self.book.await_proof(self.book.unproved | self.gate.unproved)
        self.take([])
        await self.devices.change_to(site)
        measured = speeds.still_valid(measured_by(self.controller), self.site, site)
        self.site, self._sources = site, frozenset(settings.frequency.sources)
        self._unfit = unfit_alarms(site)
        self.signal_injection.abort_hz = settings.frequency.test_abort_hz
        before = self.controller
        self.controller = Controller(spec, before, measured)
        self.controller.selector.distrust(before.selector.distrusted)
        meanwhile = lockouts.inherited(self.book.locked - locked, old, settings)
        self.book.lock(self.book.locked | meanwhile)
        self.book.change_to(spec, site.standing_orders().sold_kw)
        self.book.await_proof(self.gate.unproved)
        self.take([])

    def forget_speeds(self, ders: Collection[str]) -> None:
        for der in self.controller.ders:
            if der.name in ders:
                der.forget_caps()
        self._use({n: each for n, each in measured_by(self.controller).items() if n not in ders})

    def take_speeds(self, measured: Measured) -> None:
        self._use({**measured_by(self.controller), **measured})

    def _use(self, measured: Measured) -> None:
        self.controller = Controller(self.site.spec(), self.controller, measured)
        self.step()

    def take_proofs(self, stored: Mapping[str, tuple[str, Proof]]) -> bool:
        """Returns whether a DER was freed or held back by that."""
        # During a reload the gate has the new site, and the links may still be the old one's.
        if is_news := self.gate.take(stored) and self.gate.site is self.site:
            self.book.await_proof(self.gate.unproved)
            self.take([])
        return is_news

    def take(self, orders: Iterable[Order]) -> None:
        now, wall_s = self._loop.time(), time.time()
        for order in orders:
            self.book.put(order, now, wall_s)
        self.book.tick(now, wall_s, is_synchronised())
        for name in self.book.locked:
            if devices := self.devices.of(name):
                devices.release_if_left_held(name)
        self.step()

    def tick(self, max_idle_s: float) -> None:
        """Steps if the orders or a DER have changed, or if nothing has made it for that long."""
        now = self._loop.time()
        is_synced = bool(self.book.clock.behind_s) and is_synchronised()
        has_changed = self.book.tick(now, time.time(), is_synced) or self.controller.has_news
        if has_changed or now - self.stepped_at >= max_idle_s:
            self.step()

    def step(self) -> None:
        self.stepped_at = now = self._loop.time()
        readings, injection = self.devices.readings, self.signal_injection
        decision = self.controller.step(now, readings, injection.orders(self.book.orders))
        if injection.watch(now, self.controller, decision):
            decision = self.controller.step(now, readings, self.book.orders)
        self.decision = decision
        if self.step_tested and self.watch_step_test():
            return  # Its end has stepped anew.
        self.devices.set(decision.setpoints_kw, decision.reactive_kvar)

    @property
    def under_test(self) -> frozenset[str]:
        if self.signal_injection.is_running:
            return frozenset(self.site.settings.ders)
        return frozenset([self.step_tested] if self.step_tested else [])

    def sample(self) -> Sample:
        is_synced = is_synchronised() and not self.book.clock.behind_s
        sample = build_sample(self.controller, self.decision, rfc3339(time.time()), is_synced)
        for name, price in self.book.resolution.paid_per_kwh.items():
            if name in sample["ders"]:
                sample["ders"][name]["price_per_kwh"] = price
        return sample

    def states(self) -> dict[str, DerState]:
        return der_states(self.controller, self.book.resolution, self.stepped_at)

    def alarms(self) -> list[Alarm]:
        """Control's alarms, each with what the wire knows of its cause."""
        found = [
            alarm.model_copy(update={"message": f"{alarm.message} ({problem})"})
            if alarm.subject and (problem := self.devices.problem(alarm.subject))
            else alarm
            for alarm in control_alarms(self.controller, self.decision, self.stepped_at)
        ]
        found += self._unfit
        found += device_alarms(self.devices.readings, self.site.devices)
        for name, cause in self.devices.unreleased.items():
            message = f"{name} could not be released, and may hold its setpoint ({cause})"
            found.append(Alarm(code="release_failed", subject=name, message=message))
        return [*found, *order_alarms(self.book, self.controller, self.decision, self.stepped_at)]

    def _on_reading(self, name: str) -> None:
        if name in self._sources or name not in self._heard:
            self._heard.add(name)
            self.step()
        else:
            self.controller.observe(self._loop.time(), name, self.devices.readings[name])
