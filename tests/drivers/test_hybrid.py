"""A hybrid inverter: one AC output of 10 kW, with PV and a battery behind it."""

import asyncio
import contextlib
import struct

import numpy as np
import pytest
from pytest import approx

from gateway.analysis.forecast.production import Outlook
from gateway.analysis.forecast.site import capacities
from gateway.config.errors import ConfigError
from gateway.config.review import review
from gateway.config.site import load_site
from gateway.control.active_orders import Orders
from gateway.control.book.order import Order
from gateway.control.controller import Controller
from gateway.control.reporting.capability import overlap_kw
from gateway.drivers.devices import Devices
from gateway.drivers.sunspec.kinds import kind_of
from gateway.flexframe.forecast import QUANTILES
from gateway.flexframe.reading import Reading
from gateway.orders.admission import Admission
from gateway.orders.parsing import RejectedError
from hil.bench import Bench
from hil.simulation.site import Simulation
from tests.drivers import mock_link
from tests.drivers.image import words
from tests.drivers.test_commercial_batteries import Mock
from tests.drivers.test_sunspec import NO_SF, NONE, chain, model, sf, text
from tests.peers import free_port

SITE = """
site.id = "s"
frequency.sources = ["roof"]
[ders.bess]
kind = "battery"
profile = "fronius-gen24"
address = "modbus-tcp://127.0.0.1:{port}"
min_kw = -5
max_kw = 5
capacity_kwh = 10
poll_hz = 20
model = {{ dead_time_s = 0, lag_s = 0 }}
[ders.roof]
kind = "pv"
profile = "sunspec"
address = "modbus-tcp://127.0.0.1:{port}"
max_kw = 9
poll_hz = 20
model = {{ dead_time_s = 0, lag_s = 0, available_kw = 4 }}
hybrid_with = "bess"
hybrid_max_kw = 10
"""
SHOWN = 1.03
"""The battery leaves the PV 3 % more than its power."""


def hybrid(folder, old="", new="", port=502):
    (folder / "site.toml").write_text(SITE.format(port=port).replace(old, new))
    return load_site(folder / "site.toml")


class Inverter(Mock):
    """Model 123 limits the output, and the PV gives way to the battery. 704 is the whole unit's."""

    def __init__(self):
        modules = {4: 0, 8: 3, 11: text("MPPT 1", 8), 31: text("StCha 2", 8)}
        image, self.ac, _, self.limit, self.window, self.dc, self.whole = chain(
            model(103, 50, {10: 230, 16: [5000, sf(-2)], 38: 4}),
            model(121, 30, {2: 10000}),
            model(123, 24, {5: [1000, 0, 0, NONE], 23: sf(-1)}),
            model(124, 24, {2: 5000, 8: 50, 11: 6, 12: [100, 100]}),
            model(160, 68, modules | {51: text("StDisCha 3", 8)}),
            model(704, 65, {54: [NO_SF, 0, NO_SF, NO_SF]}),
        )
        super().__init__(image)
        self.sun_kw, self.output_kw = 4, 0

    def obey(self, address, values, function):
        if address >= self.whole:
            self.broken_rules.append("the whole inverter's setpoint was written")

    def advance(self):
        (out_pct,) = struct.unpack(">h", struct.pack(">H", self.word(self.window + 12)))
        battery_kw = 5 * out_pct / 100 if self.word(self.window + 5) == 3 else 0
        limit_kw = self.word(self.limit + 5) / 100 if self.word(self.limit + 9) else 10
        self.output_kw = battery_kw + max(0, min(self.sun_kw, limit_kw - battery_kw))
        self.show({self.ac + 14: words("h", round(1000 * self.output_kw))})
        for at, kw in ((41, -battery_kw), (61, battery_kw)):
            self.show({self.dc + at: round(1000 * max(kw, 0))})


def test_each_der_of_a_hybrid_moves_the_output_by_its_own_setpoint(tmp_path):
    mock = Inverter()

    async def script():
        devices = Devices(hybrid(tmp_path), lambda _: None)
        async with devices.running():
            for pv_kw, battery_kw in ((9, 0), (9, 5), (1, 5), (3, -2), (9, -5), (0, 0)):
                devices.set({"roof": pv_kw, "bess": battery_kw}, {})
                await asyncio.sleep(1)
                roof, bess = devices.readings["roof"], devices.readings["bess"]
                assert (roof.power_kw, bess.power_kw) == approx((min(pv_kw, 4), battery_kw))
                assert mock.output_kw == approx(min(pv_kw, 4) + battery_kw)
                assert roof.acknowledged_kw == approx(pv_kw)

    mock_link.run(script, lambda _: mock)
    assert (mock.word(mock.limit + 9), mock.word(mock.window + 5), mock.broken_rules) == (0, 0, [])


@pytest.mark.parametrize(
    ("sun_kw", "soc_pct", "keys", "downward_kw"),
    [
        (4, 50, "", 5),
        (8, 50, "", 8),
        (4, 50, "down_cost_per_kwh = 0", 5),
        (4, 100, "", 3),
        (8, 50, "baseline_kw = 2", 2),
    ],
)
def test_a_hybrid_s_output_falls_by_all_the_downward_capacity_that_it_claims(
    tmp_path, sun_kw, soc_pct, keys, downward_kw
):
    mock = Inverter()
    mock.sun_kw = sun_kw
    mock.show({mock.window + 8: soc_pct})
    site = hybrid(tmp_path, "max_kw = 9", f"max_kw = 9\n{keys}")
    # With a full battery, selling more than the PV can give would bring the alert state.
    orders = Orders({"fcr_d_down": 13 if soc_pct < 100 else 3})

    async def script():
        devices, controller, seen = Devices(site, lambda _: None), Controller(site.spec()), []
        loop = asyncio.get_running_loop()
        async with devices.running():
            for hz in (50.0, 50.5):
                mock.show({mock.ac + 16: round(100 * hz)})
                for _ in range(40):
                    await asyncio.sleep(0.1)
                    decision = controller.step(loop.time(), devices.readings, orders)
                    devices.set(decision.setpoints_kw, {})
                seen.append((controller.maintained_kw()["fcr_d_down"], mock.output_kw))
        (idle_kw, before_kw), (active_kw, after_kw) = seen
        assert (idle_kw, active_kw, before_kw - after_kw) == approx((downward_kw,) * 3, abs=0.1)

    mock_link.run(script, lambda _: mock)


@pytest.mark.parametrize(("typed", "rated_kw"), [("10", 10), ("14", 10), ("9", 9)])
def test_the_lower_of_the_typed_and_the_reported_rating_bounds_the_battery(
    tmp_path, typed, rated_kw
):
    mock, site = Inverter(), hybrid(tmp_path, "hybrid_max_kw = 10", f"hybrid_max_kw = {typed}")
    mock.sun_kw = 8

    async def script():
        devices, controller = Devices(site, lambda _: None), Controller(site.spec())
        async with devices.running():
            await asyncio.sleep(1)
            controller.step(mock_link.scripted.now(), devices.readings, Orders({"fcr_d_up": 4}))
        assert controller.maintained_kw()["fcr_d_up"] == approx(rated_kw - SHOWN * 8)

    mock_link.run(script, lambda _: mock)


def test_pv_that_the_battery_displaces_at_a_full_output_is_no_response(tmp_path):
    mock, site, orders = Inverter(), hybrid(tmp_path), Orders({"fcr_d_up": 4})

    async def script():
        devices, controller = Devices(site, lambda _: None), Controller(site.spec())
        async with devices.running():
            for mock.sun_kw, hz in ((8, 50.0), (8, 49.5), (3, 49.5), (8, 49.5), (9, 49.5)):
                mock.show({mock.ac + 16: round(100 * hz)})
                for _ in range(60):
                    await asyncio.sleep(0.1)
                    decision = controller.step(mock_link.scripted.now(), devices.readings, orders)
                    devices.set(decision.setpoints_kw, {})
                claimed_kw = controller.maintained_kw()["fcr_d_up"] * (hz < 50)
                assert mock.output_kw - mock.sun_kw == approx(claimed_kw, abs=0.05)
                assert mock.word(mock.limit + 5) == 1000, "free PV has the whole output"

    mock_link.run(script, lambda _: mock)


def run(simulation, seconds, hz):
    for _ in range(10 * seconds):
        simulation.advance(simulation.now + 0.1)
        simulation.step(hz)
    return simulation.power_kw


@pytest.mark.parametrize(
    ("key", "sun_kw", "upward_kw"),
    [
        ("hybrid_max_kw = 10", 8, 10 - SHOWN * 8),
        ("", 8, 9 - SHOWN * 8),
        ("hybrid_max_kw = 10", 4, 4),
    ],
)
def test_a_simulated_hybrid_claims_and_gives_what_its_rating_leaves(
    tmp_path, key, sun_kw, upward_kw
):
    simulation = Simulation(hybrid(tmp_path, "hybrid_max_kw = 10", key))
    simulation.orders, simulation.plants["roof"].available_kw = Orders({"fcr_d_up": 4}), sun_kw
    assert run(simulation, 5, 50.0) == approx(sun_kw)
    assert simulation.controller.maintained_kw()["fcr_d_up"] == approx(upward_kw)
    assert {alarm.code for alarm in simulation.alarms()} <= {"capacity_short"}
    assert run(simulation, 10, 49.5) == approx(sun_kw + upward_kw)
    simulation.plants["roof"].available_kw = 9
    assert simulation.power_kw == approx(10 if key else 9)


def test_pv_that_is_held_back_rises_only_into_what_its_battery_leaves(tmp_path):
    spec = hybrid(tmp_path, "max_kw = 9", "max_kw = 9\nbaseline_kw = 2").spec()
    controller = Controller(spec)
    readings = {"bess": Reading(0, 50, 0, 50), "roof": Reading(0, 50, 2, None, 9)}
    controller.step(0, readings, Orders({"afrr_up": 12}))
    assert controller.maintained_kw()["afrr_up"] == approx(10 - 2)


def order(kind, kw, **keys):
    return Order(f"{kind}{kw}", "mqtt", kind, 1, 0, 900, power_kw=(kw,), **keys)


@pytest.mark.parametrize(
    ("asked", "others", "refusal"),
    [
        (order("setpoint", 10), [], None),
        (order("setpoint", 11), [], "to 10 kW is free"),
        (order("setpoint", 5, der="bess"), [], None),
        (order("setpoint", 5, der="bess"), [order("setpoint", 9, der="roof")], "take room"),
        (order("activation", 4, product="mfrr"), [], None),
        (order("reserve", 5, product="afrr_up"), [], None),
        (
            order("reserve", 2.7, product="afrr_up"),
            [order("reserve", 7, product="afrr_down")],
            None,
        ),
        (
            order("reserve", 5, product="afrr_up"),
            [order("reserve", 7, product="afrr_down")],
            "and 2.79 kW is free",
        ),
    ],
)
def test_orders_must_fit_a_hybrid_s_rating_in_one_weather(tmp_path, asked, others, refusal):
    admission = Admission(hybrid(tmp_path).spec(), {})
    with pytest.raises(RejectedError, match=refusal) if refusal else contextlib.nullcontext():
        admission.check(asked, others, 0)


def test_check_refuses_what_no_weather_allows_and_warns_of_what_full_sun_cuts(tmp_path):
    def reviewed(**sold_kw):
        keys = "".join(f"reserves.{name}_kw = {kw}\n" for name, kw in sold_kw.items())
        return review(hybrid(tmp_path, "[ders.bess]", f"{keys}[ders.bess]"))

    found = reviewed(afrr_up=5)
    assert found.failures == []
    assert any("full sun leaves 1 kW" in each.cause for each in found.warnings)
    assert reviewed(afrr_down=9).failures == []
    assert reviewed(afrr_up=5, afrr_down=9).failures


def test_the_power_that_a_hybrid_can_set_aside_is_its_output_s(tmp_path):
    assert overlap_kw(hybrid(tmp_path).spec()) == (9 + 5 - 10, 5)


def test_a_forecast_counts_a_hybrid_s_output_once(tmp_path):
    spec = hybrid(tmp_path).spec()
    sun = Outlook(np.outer([0, 8], np.ones(len(QUANTILES))), None)
    site, _ = capacities(spec, {}, [], frozenset(), {"roof": sun}, np.arange(2), 900, 1)
    assert (site.firm_up_kw, site.firm_down_kw) == (approx([5, 10 - SHOWN * 8], abs=0.1), [5, 8])


async def test_the_bench_serves_a_hybrid_as_one_unit(tmp_path):
    site = hybrid(tmp_path, port=free_port())
    devices = Devices(site, lambda _: None)

    def is_at(bench, wanted):
        shown = {name: each.power_kw for name, each in devices.readings.items()}
        return shown == approx(wanted, abs=0.01) == bench.power_kw()

    async with Bench(site).running() as bench, devices.running(), asyncio.timeout(20):
        for pv_kw, battery_kw in ((9, 5), (1, 3), (3, -2)):
            devices.set({"roof": pv_kw, "bess": battery_kw}, {})
            while not is_at(bench, {"roof": min(pv_kw, 4), "bess": battery_kw}):
                await asyncio.sleep(0.02)
    assert devices.unreleased == {}
    assert kind_of(devices.pollers["roof"].reader.models) == "hybrid"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('with = "bess"', 'with = "bes"', 'no battery "bes"; did you mean "bess"'),
        ('502"\nmax_kw', '502?unit=2"\nmax_kw', "a hybrid inverter is one unit"),
        ('"fronius-gen24"', '"kostal-plenticore"', "only for SunSpec"),
        ("capacity_kwh = 10", 'capacity_kwh = 10\nhybrid_with = "roof"', "inverter's PV"),
        ("poll_hz = 20", "max_kva = 10", "the inverter has one setpoint"),
        ("hybrid_max_kw = 10", "hybrid_max_kw = 8", "at least the max_kw of roof and of bess"),
        ('hybrid_with = "bess"', "", "belongs beside hybrid_with"),
    ],
)
def test_two_ders_that_cannot_be_one_hybrid_are_refused(tmp_path, old, new, cause):
    with pytest.raises(ConfigError, match=cause):
        hybrid(tmp_path, old, new)


def test_pv_and_a_battery_on_one_unit_are_warned_of_until_they_are_paired(tmp_path):
    def is_warned(site):
        return any('add hybrid_with = "bess"' in each.cause for each in review(site).warnings)

    assert is_warned(hybrid(tmp_path, 'hybrid_with = "bess"\nhybrid_max_kw = 10'))
    assert not is_warned(hybrid(tmp_path))
