"""The pool's dispatcher and database over real gateways and simulated plants, on virtual time."""

import json
import random
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from aggregator import delivery
from aggregator.dispatcher import Dispatcher
from aggregator.fleet import Fleet
from aggregator.jobs.record import Dispatch
from aggregator.link.broker_link import Sent
from aggregator.model import Market, Order
from aggregator.store.database import Database
from aggregator.store.registry import Registry
from gateway.flexframe.records import rfc3339
from gateway.frames.build import FrameBuilder, Moment
from gateway.frames.change_filter import ChangeFilter
from tests.aggregator.store.stored import store
from tests.control.mixed import BATTERY
from tests.virtual_gateway import Gateway

T = datetime(2040, 3, 1, 20, tzinfo=UTC).timestamp()
STEP_S = 0.5


class Killed(BaseException):
    pass


class Member:
    """A gateway, and what its uplink would publish."""

    def __init__(self, folder, name, cost, der, is_metered):
        folder.mkdir(parents=True)
        keys = f"{BATTERY}publish_costs = true\nup_cost_per_kwh = {cost}\n{der}"
        tables = f'connection.grid_location = "north/{name[0]}/{name}"\n'
        self.name, self.gateway = name, Gateway(folder, tables, {"bess": keys})
        self.plant, self.link = self.gateway.plants["bess"], "up"
        self.unsent, self._is_metered, self._seconds = [], is_metered, 0
        self.noise_kw, self._random = 0.0, random.Random(name)
        self._builder, self._filter = FrameBuilder(self.gateway.site), ChangeFilter(100, is_metered)

    def publish(self, fleet):
        gateway, self._seconds = self.gateway, self._seconds + 1
        sample = gateway.sample(rfc3339(gateway.wall_s))
        sample["ders"]["bess"]["power_kw"] += self._random.gauss(0, self.noise_kw)
        body = {key: value for key, value in sample.items() if key != "time"}
        self.unsent.append((self.name, "s", self._seconds, gateway.wall_s, body))
        if self.link != "silent":
            fleet.hear(self.name, "online", b"true" if self.link == "up" else b"false")
        if self.link != "up":
            return
        if not self._is_metered or self._seconds % 60 == 1:
            fleet.hear(self.name, "live", json.dumps(sample).encode())
        state = gateway.handler.states["bess"]
        moment, bids = Moment(gateway.wall_s), gateway.handler.bids("bess")
        frame = self._builder.frame("bess", state, moment, bids, None).as_published()
        frame["type"]["site"] = self.name
        if self._filter.is_due(frame, gateway.now):
            fleet.hear(self.name, "frames/bess", json.dumps(frame).encode())


class VirtualPool:
    """It is its own link. `trip` is called before and after each command, and may kill it."""

    is_connected = True

    def __init__(self, folder, monkeypatch, ders, is_metered):
        self.now, self.hz, self.sent, self.trip = T, 50.0, [], lambda: None
        clock = SimpleNamespace(time=lambda: self.now, monotonic=lambda: self.now - T)
        monkeypatch.setattr("gateway.orders.handler.time", clock)
        monkeypatch.setattr("aggregator.store.registry.time", clock)
        self.sites = {
            name: Member(folder / name, name, 0.05 + n / 100, der, is_metered)
            for n, (name, der) in enumerate(ders.items())
        }
        for each in self.sites.values():
            each.gateway.restart()
        self.now += 0.1
        self.database, self.fleet = Database(folder / "pool"), Fleet()
        self._steps = 0
        self.restart()
        self.run(1)

    def restart(self):
        self.dispatcher = Dispatcher(self.database, self, self.fleet, 60, lambda: self.now)

    def close(self):
        while self.sites:
            gateway = self.sites.popitem()[1].gateway
            gateway.wait(gateway.handler.close())
            gateway.wait.__self__.close()

    def send(self, site, kind, command_id=None, **fields):
        self.trip()
        sent, member = Sent(site, command_id), self.sites[site]
        self.sent.append({"site": site, "type": kind, "id": sent.id, **fields})
        times = {name: rfc3339(fields[name]) for name in ("start", "end") if name in fields}
        if member.link == "up":
            command = member.gateway.command(kind, id=sent.id, **(fields | times))
            sent.ack = member.gateway.submit(command)
        self.trip()
        return sent

    def run(self, seconds, tick_s=0.5):
        """Returns the plants' total power at each step. Quiet times need fewer ticks."""
        found = []
        for _ in range(round(seconds / STEP_S)):
            for each in self.sites.values():
                each.gateway.run(STEP_S, self.hz, STEP_S)
            self.now, self._steps = self.now + STEP_S, self._steps + 1
            for each in self.sites.values() if self._steps % 2 else ():
                each.publish(self.fleet)
            try:
                if (self._steps - 1) % round(tick_s / STEP_S) == 0:
                    self.dispatcher.tick()
            except Killed:
                self.restart()
            found.append(sum(self.power_kw().values()))
        return found

    def power_kw(self):
        return {name: each.plant.power_kw for name, each in self.sites.items()}

    def order(self, ref, product, quantity_kw, after_s=1, period_s=600, imbalance=None, **market):
        start = datetime.fromtimestamp(int(self.now) + after_s, UTC)
        terms = {"quantity_kw": quantity_kw, "start": start, "period_s": period_s}
        with Registry.opened(self.database, writes=True) as registry:
            name = market.get("method", product)
            registry.put(Market(ref=name, product=product, all_assets=True, **market))
            registry.create(
                Order(ref=ref, market=name, status="accepted", imbalance=imbalance, **terms)
            )

    def change(self, ref, **fields):
        with Registry.opened(self.database, writes=True) as registry:
            registry.put(Order.model_validate(dict(registry.get(Order, ref)) | fields))

    def dispatch(self, ref):
        with Registry.opened(self.database) as registry:
            return Dispatch.model_validate(registry.dispatch(ref))

    def verdict(self, ref):
        found = self.dispatch(ref)
        return found.state, found.basis, found.short_kw

    def report(self, ref):
        """On the samples of the sites whose link is up."""
        for each in self.sites.values():
            if each.link == "up":
                store(self.database, each.unsent)
                each.unsent = []
        with Registry.opened(self.database) as registry:
            return delivery.report(registry, registry.get(Order, ref), self.now).figures()


@pytest.fixture
def pool_of(tmp_path, monkeypatch):
    """Each site has a battery of 100 kW, with those further keys. The first is the cheapest."""
    made = []

    def make(is_metered=False, **ders):
        made.append(VirtualPool(tmp_path / str(len(made)), monkeypatch, ders, is_metered))
        return made[-1]

    yield make
    for each in made:
        each.close()
