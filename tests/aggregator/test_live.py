"""The pool, real daemons and mosquitto. What is judged is the emulated plants' own power."""

import asyncio
import contextlib
import json
import time

import pytest

from gateway.config.site import load_site
from gateway.flexframe.records import rfc3339
from hil.bench import Bench
from hil.daemon import running_daemon
from tests.peers import Mosquitto, free_port, wait_for
from tests.sites import ROOT, dergate

SITE = """
site.id = "{name}"
connection = {{ control_area = "FI", grid_location = "feeder/{name}" }}
frequency.sources = ["main"]
mqtt.url = "{broker}"
meters.main = {{ profile = "{profiles}/meter.toml", address = "{at}1", poll_hz = 10 }}
[ders.bess]
kind = "battery"
profile = "{profiles}/battery.toml"
address = "{at}2"
min_kw = -50
max_kw = 50
capacity_kwh = 500
[ders.set]
kind = "generator"
profile = "../set.toml"
address = "{at}3"
max_kw = 20
max_kva = 40
model = {{ dead_time_s = 0, lag_s = 0.05, ramp_kw_per_s = 100 }}
price = {{ start_per_kwh = {price}, stop_per_kwh = {price} }}
bids = [{{ power_kw = 20, duration_s = 600, price_per_kwh = {price} }}]
"""
REACTIVE = """
[points.reactive_setpoint]
table = "holding"
address = 104
type = "int32"
scale = 0.001
"""


class Trial:
    def __init__(self, api, benches):
        self.api, self.benches = api, benches

    async def until(self, condition, what):
        return await asyncio.to_thread(wait_for, condition, 40, what)

    async def order(self, ref, market, seconds=300, **terms):
        await self.until(lambda: self.api.get("/flexibility").json()["pool"]["ders"] == 4, "DERs")
        await self.until(lambda: len(self.api.get("/assets/").json()) == 6, "the assets")
        assert self.api.post(
            "/markets/", json={"ref": ref, "all_assets": True, **market}
        ).is_success
        terms |= {"start": rfc3339(time.time() + 2), "period_s": seconds, "status": "accepted"}
        answer = self.api.post("/orders/", json={"ref": ref, "market": ref, **terms})
        assert answer.is_success, answer.text

    async def cancel(self, ref):
        self.api.patch(f"/orders/{ref}/", json={"status": "cancelled"})
        await self.reaches("bess", 0, 0)
        await self.reaches("set", 0, 0)

    def dispatch(self, ref):
        return self.api.get(f"/orders/{ref}/dispatch").json()

    async def reaches(self, der, *each_kw):
        # The plants belong to this loop, so they are not asked from a thread.
        deadline = time.monotonic() + 40
        while (found := [b.power_kw()[der] for b in self.benches]) != pytest.approx(
            each_kw, abs=0.2
        ):
            assert time.monotonic() < deadline, found
            await asyncio.sleep(0.05)


@contextlib.asynccontextmanager
async def two_sites(tmp_path, make_pool):
    async with contextlib.AsyncExitStack() as stack:
        broker, benches = stack.enter_context(Mosquitto(tmp_path)), []
        plant = (ROOT / "hil" / "profiles" / "plant.toml").read_text()
        (tmp_path / "set.toml").write_text(plant + REACTIVE)
        for name, price in ("a", 0.2), ("b", 0.4):
            (path := tmp_path / name / "site.toml").parent.mkdir()
            at = f"modbus-tcp://127.0.0.1:{free_port()}?unit="
            facts = {"broker": broker.url, "profiles": ROOT / "hil" / "profiles"}
            path.write_text(SITE.format(name=name, price=price, at=at, **facts))
            benches.append(await stack.enter_async_context(Bench(load_site(path)).running()))
            await stack.enter_async_context(running_daemon(path, path.with_name("log")))
        pool, api = make_pool(broker.url)
        stack.enter_context(pool.running())
        yield Trial(api, benches)


async def test_bids_are_awarded_and_paid_for_what_was_measured(tmp_path, make_pool):
    async with two_sites(tmp_path, make_pool) as trial:
        await trial.order("o", {"method": "bids", "pay": "marginal"}, 8, quantity_kw=30)
        await trial.reaches("set", 20, 20)
        await trial.reaches("set", 0, 0)
        paid = await trial.until(lambda: trial.dispatch("o")["settlement"], "the settlement")
        assert paid == pytest.approx(dict.fromkeys("ab", 0.4 * 20 * 8 / 3600), rel=0.35)
        assert "power" in trial.api.get("/orders/o/kpis").json()["products"]
        assert "order o" in trial.api.get("/orders/o/report").text


async def test_a_price_a_reserve_and_a_power_factor_reach_the_plants(tmp_path, make_pool):
    async with two_sites(tmp_path, make_pool) as trial:
        market = {"method": "price", "price_step": 0.02}
        await trial.order("price", market, quantity_kw=20, price_per_kwh=0.15)
        await trial.reaches("set", 20, 0)
        await trial.cancel("price")

        market = {"product": "fcr_n", "cover_largest": True}
        await trial.order("fcr", market, quantity_kw=30, control_area="FI")
        for bench in trial.benches:
            bench.set_frequency(49.95)
        await trial.reaches("bess", 15, 15)
        await trial.cancel("fcr")

        # 0.75 at 30 kW is 26.46 kvar, and 0.99 allows 4.27.
        imbalance = {"grid_location": "feeder/b", "reactive_kvar": -26.46}
        await trial.order("pf", {"product": "power_factor"}, quantity_kw=-30, imbalance=imbalance)
        near, far = (bench.plants["set"].plant for bench in reversed(trial.benches))
        await trial.until(lambda: abs(near.reactive_kvar - 22.19) < 0.1, "reactive power")
        assert far.reactive_kvar == 0


def test_the_demo_delivers_through_a_cut_link():
    done = dergate("pool", "demo", "--sites", "3", "--seconds", "8", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["sites_online"], found["site_taken_away"][:5]) == (0, 3, "site-")
    # A site that stopped at the cut, or was covered twice, would be far off for half the time.
    assert found["delivered_pct"] > 60


def test_a_pool_needs_a_file_or_a_broker():
    assert dergate("pool", "run").returncode == 2
    assert "mqtts" in dergate("pool", "run", "--broker", "http://127.0.0.1").stderr
