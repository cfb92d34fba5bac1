"""The order handler, the order book and the controller, on virtual time, with simulated plants."""

import asyncio
import itertools
import json
from datetime import datetime
from types import SimpleNamespace

import pytest

from gateway.config.site import load_site
from gateway.control.book.book import OrderBook
from gateway.control.book.order import Order
from gateway.control.reporting.flexibility import der_states
from gateway.control.reporting.fulfilment import order_alarms
from gateway.control.reporting.limits import connection_state
from gateway.daemon.control.signal_injection import SignalInjection
from gateway.flexframe.codes import MEANINGS
from gateway.flexframe.records import rfc3339
from gateway.frames.build import FrameBuilder, Moment
from gateway.orders.handler import OrderHandler
from gateway.store import resume
from tests.control.mixed import Mixed


class Gateway(Mixed):
    """Its wall clock starts at 20:00 UTC. A number for a time field is seconds from now."""

    def __init__(self, folder, tables, ders):
        super().__init__(folder, tables, ders)
        self.site = load_site(folder / "site.toml")
        self.state_dir = self.site.settings.site.state_dir
        self.state_dir.mkdir(exist_ok=True)
        self.offset_s = datetime.fromisoformat("2040-03-01T20:00:00Z").timestamp()
        self.is_synced, self.is_linked = False, True
        self.events, self.handler = [], None
        self.wait = asyncio.Runner().run
        self._ids = itertools.count()
        self.injection = SignalInjection(0.1, lambda *event: self.events.append(event))
        self.test_request = None

    @property
    def wall_s(self):
        return self.offset_s + self.now

    def restart(self, last_sample_s=0.0):
        standing_kw = self.site.standing_orders().sold_kw
        self.book = OrderBook(self.site.spec(), standing_kw, last_sample_s, self._tell)
        for values in resume.open_orders(self.state_dir):
            self.book.put(Order.from_dict(values), self.now, self.wall_s)
        self.restart_service()
        self.run(0.1)

    def restart_service(self):
        if self.handler:
            self.wait(self.handler.close())
        self.handler = OrderHandler(self.site, self._hand_over)
        running = [each.order for each in self.book.running.values()]
        self.wait(self.handler.open([*self.book.waiting.values(), *running], []))

    def _tell(self, code, order, _):
        self.events.append((code, order.id))
        if code == "order_ended":
            self.handler.note_ended(order.key, order.number)

    def _hand_over(self, orders):
        for order in orders:
            self.book.put(order, self.now, self.wall_s)

    def step(self, hz):
        if self.is_linked:
            self.book.linked_at = self.now
        self.book.tick(self.now, self.wall_s, self.is_synced)
        if self.test_request:
            frequency = self.decision.frequency
            self.injection.renew(self.now, self.test_request, frequency, self.book.orders)
        self.orders = self.injection.orders(self.book.orders)
        decision = super().step(hz)
        if self.injection.watch(self.now, self.controller, decision):
            self.orders = self.book.orders
            decision = super().step(hz)
        if not self.injection.is_running:
            self.test_request = None
        return decision

    def run(self, seconds, hz=50.0, step_s=0.1):
        powers = super().run(seconds, hz, step_s)
        self.handler.states = der_states(self.controller, self.book.resolution, self.now)
        self.handler.headroom.present = connection_state(
            self.controller, self.book.resolution, self.handler.states
        )
        self.handler.under_test = frozenset(self.plants if self.injection.is_running else ())
        self.handler.clock_is_wrong = bool(self.book.clock.behind_s)
        return powers

    def command(self, kind, **fields):
        fields = {"id": f"c{next(self._ids)}", "type": kind, "expires_at": 10} | fields
        for name in {"start", "end", "expires_at"} & fields.keys():
            if not isinstance(fields[name], str):
                fields[name] = rfc3339(self.wall_s + fields[name])
        return json.dumps(fields).encode()

    def submit(self, payload, retained=False):
        return self.wait(self.handler.submit(payload, retained=retained))

    def accept(self, kind, **fields):
        ack = self.submit(self.command(kind, **fields))
        assert ack.status == "accepted", ack.reason
        assert ack.reason is None or ack.code == "default_model"
        return ack.id

    def refuse(self, kind, **fields):
        ack = self.submit(self.command(kind, **fields))
        assert ack.status == "rejected"
        assert ack.code in MEANINGS
        return ack.reason

    def lease(self, seconds, source="iec104", **fields):
        fields = {"type": "setpoint"} | fields
        return self.wait(self.handler.leases.lease(fields, seconds, "peer", source))

    def frames(self):
        builder, handler = FrameBuilder(self.site), self.handler
        moment = Moment(self.wall_s, limits_kw=handler.headroom.present.limits_kw)
        states = handler.states.items()
        return {name: builder.frame(name, state, moment, (), None) for name, state in states}

    def unmet(self):
        found = order_alarms(self.book, self.controller, self.decision, self.now)
        return {alarm.subject or alarm.code for alarm in found}


@pytest.fixture
def site(tmp_path, monkeypatch):
    made = []

    def make(tables="", **ders):
        gateway = Gateway(tmp_path, tables, ders)
        clock = SimpleNamespace(time=lambda: gateway.wall_s, monotonic=lambda: gateway.now)
        monkeypatch.setattr("gateway.orders.handler.time", clock)
        gateway.restart()
        made.append(gateway)
        return gateway

    yield make
    for gateway in made:
        gateway.wait(gateway.handler.close())
        gateway.wait.__self__.close()
