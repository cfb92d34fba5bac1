"""A lease acts in time or never, and ends with what it rests on."""

import asyncio
import time
from dataclasses import replace

import pytest

from gateway.config.site import load_site
from gateway.control.book.book import OrderBook
from gateway.orders import leases
from gateway.orders.handler import OrderHandler
from gateway.store import resume
from tests.sites import write_site

TABLES = """
[iec104]
listen = "127.0.0.1:2404"
allow = ["127.0.0.1", "127.0.0.2"]
[modbus_server]
listen = "127.0.0.1:1502"
allow = ["127.0.0.1"]
allow_write = ["127.0.0.1", "127.0.0.2"]
"""


class Rig:
    def __init__(self, folder):
        self.folder, self.takes, self.answers = folder, True, True
        self.site = self.edited({})
        self.site.settings.site.state_dir.mkdir()
        self.book = OrderBook(self.site.spec(), {}, 0.0, lambda *_: None)
        self.handler = OrderHandler(self.site, self.take, self.offer)

    def edited(self, change):
        return load_site(write_site(self.folder, extra=TABLES, change=change))

    def take(self, orders):
        for order in orders:
            self.book.put(order, time.monotonic(), time.time())
        self.book.tick(time.monotonic(), time.time(), True)

    async def offer(self, orders, deadline):
        if self.takes:
            self.take(orders)
        return self.takes if self.answers else await asyncio.Future()

    async def lease(self, source, power_kw, peer="127.0.0.1", **options):
        fields = {"type": "setpoint", "power_kw": power_kw}
        fields |= {"der": "bess"} if source == "local" else {}
        return await self.handler.leases.lease(fields, 60, peer, source, **options)

    def in_force(self):
        running = {key: each.order for key, each in self.book.running.items()}
        assert self.handler.orders == running
        return sorted(
            each.power_kw[0] if each.power_kw else each.import_kw for each in running.values()
        )


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "TAKE_S", 0.02)
    monkeypatch.setattr(leases, "GRACE_S", 0.02)
    made = Rig(tmp_path)
    await made.handler.open([], [])
    yield made
    await made.handler.close()


@pytest.mark.parametrize("source", ["iec104", "modbus", "local"])
async def test_what_control_has_not_confirmed_leaves_the_earlier_lease(rig, source):
    for earlier in ([], [5]):
        for rig.takes, rig.answers in ((False, True), (False, False), (True, False)):
            assert (await rig.lease(source, 9)).code == "expired"
            assert rig.in_force() == earlier
        rig.takes = rig.answers = True
        assert (await rig.lease(source, 9, is_wanted=lambda: False)).code == "expired"
        assert (await rig.lease(source, 9, deadline=time.monotonic() - 1)).code == "expired"
        assert (await rig.lease(source, 5)).status == "accepted"
        assert rig.in_force() == [5]
    stored = resume.open_orders(rig.site.settings.site.state_dir)
    assert [each["power_kw"] for each in stored] == [[5]] * (source == "local")


async def test_a_release_that_control_has_not_confirmed_is_refused(rig):
    await rig.lease("modbus", 5)
    rig.answers = False
    assert (await rig.handler.leases.end_lease({"type": "setpoint"}, "modbus")).code == "expired"
    assert rig.in_force() == [5]


async def test_a_lease_ends_with_its_peer_its_table_or_its_der_and_a_limit_does_not(rig):
    await rig.lease("iec104", 1, "127.0.0.2")
    await rig.lease("modbus", 2)
    await rig.lease("local", 3)
    await rig.handler.leases.lease({"type": "limit", "import_kw": 90}, 60, "127.0.0.1", "modbus")
    no_server = rig.site.settings.model_copy(update={"modbus_server": None})
    for site, left in (
        (
            rig.edited({'allow_write = ["127.0.0.1", "127.0.0.2"]': 'allow_write = ["127.0.0.1"]'}),
            [1, 2, 3, 90],
        ),
        (rig.edited({', "127.0.0.2"': ""}), [2, 3, 90]),
        (replace(rig.site, settings=no_server), [3, 90]),
        (rig.edited({"ders.bess": "ders.b2"}), [90]),
    ):
        await rig.handler.leases.end_orphans(rig.site, site)
        assert rig.in_force() == left
    assert resume.open_orders(rig.site.settings.site.state_dir) == []


async def test_a_start_ends_the_local_setpoint_of_a_der_that_has_gone(rig):
    await rig.lease("local", 3)
    await rig.handler.close()
    in_control = [*rig.handler.orders.values()]
    rig.handler = OrderHandler(rig.edited({"ders.bess": "ders.b2"}), rig.take, rig.offer)
    await rig.handler.open(in_control, [])
    assert rig.in_force() == resume.open_orders(rig.site.settings.site.state_dir) == []
