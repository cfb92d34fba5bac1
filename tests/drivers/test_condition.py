"""What a device says of itself. Registers are typed in from the SunSpec tables and the vendors'."""

import asyncio

import pytest
from pytest import approx

from gateway.config.errors import ConfigError
from gateway.control.reporting.alarms import device_alarms
from gateway.drivers.devices import Devices
from gateway.drivers.modbus.link import BusyError, LinkError
from gateway.flexframe.reading import Reading
from tests.drivers.image import BATTERY, Driven, Image, load, words
from tests.drivers.test_sunspec import NO_SF, NONE, PV, RATED, chain, model, sf, text
from tests.drivers.watched import Watched

BIG = 'kind = "battery"\nmin_kw = -400\nmax_kw = 400\ncapacity_kwh = 1000\n'
CHARGER = 'kind = "ev_charger"\nmin_kw = -11\nmax_kw = -4.2\n'
ST, INV_ST, CONN_ST, ALRM, DER_MODE, W, HZ = 3, 4, 5, 6, 8, 10, 17

OWN = """
[points]
power = { table = "input", address = 0, type = "int16" }
power_setpoint = { table = "holding", address = 0, type = "int16" }
"""
SOC = 'soc = { table = "input", address = 1, type = "uint16", scale = 0.1 }\n'
CONTRACT = """
state = { table = "input", address = 2, type = "uint16", ready = [4, 5, 9] }
fault = { table = "input", address = 3, type = "uint16", mask = 0x00FF }
max_charge_power = { table = "input", address = 4, type = "uint16" }
max_discharge_power = { table = "input", address = 5, type = "uint16" }
"""


def own(folder, points, registers, **sold_kw):
    (folder / "own.toml").write_text(OWN + points)
    image = Image(input={0: [0, *registers]})

    def follow(kw):
        image.put("input", {0: words("h", round(kw))})

    return image, Watched(folder, "./own.toml", BIG, image, follow, **sold_kw)


def contract(folder):
    return own(folder, SOC + CONTRACT, [500, 4, 0, 400, 400], fcr_d_up=300)


def storage(folder, *more, is_source=False, keys=""):
    """A running 400 kW SunSpec battery, and the addresses of 701, 713 and the further models."""
    running = {ST: [1, 3, 1], HZ: words("I", 50000), 115: [sf(-3), 2]}
    image, at, charge, _, *others = chain(
        model(701, 153, running), model(713, 7, {4: 50}), model(704, 65, {}), *more
    )

    def follow(kw):
        image.put("holding", {at + W: words("h", round(10 * kw))})

    site = Watched(folder, "sunspec", BIG + keys, image, follow, is_source, fcr_d_up=400)
    return image, site, at, charge, *others


@pytest.mark.parametrize(
    ("change", "maintained_kw", "code"),
    [
        ({2: 7}, 0, "der_not_ready"),
        ({3: 0x0004}, 0, "der_faulted"),
        ({5: 120}, 120, "der_derated"),
        ({2: 9, 3: 0x0100, 4: 10}, 300, None),
    ],
)
async def test_capacity_follows_the_device_before_any_activation(
    tmp_path, change, maintained_kw, code
):
    image, site = contract(tmp_path)
    await site.run(1)
    healthy = dict(image.cells)
    image.put("input", change)
    await site.run(1)
    assert site.maintained_kw == maintained_kw
    assert set(site.alarms) == ({code, "capacity_short"} if code else set())
    assert await site.run(3, hz=49.5) == approx(maintained_kw)
    image.cells = healthy
    assert (await site.run(3, hz=49.5), site.maintained_kw, site.alarms) == (approx(300), 300, {})


@pytest.mark.parametrize(
    ("address", "bad"),
    [
        *((0, raw) for raw in (0, 0x8000, 0xFF00)),
        *((1, raw) for raw in (0, 1005, 65535, None)),
        *((2, raw) for raw in (0, NONE, None)),
        (3, NONE),
        (5, 0),
        (0, None),
    ],
)
async def test_one_bad_sample_of_anything_leaves_the_response_alone(tmp_path, address, bad):
    image, site = contract(tmp_path)
    await site.run(4, hz=49.5)
    good = image.cells.pop((1, "input", address))
    if bad is not None:
        image.put("input", {address: bad})
    seen = []
    for _ in range(20):
        seen.append((await site.run(hz=49.5), site.maintained_kw, site.alarms, site.own_alarms))
        image.put("input", {address: good})
    assert seen == [(approx(300), 300, {}, [])] * 20


@pytest.mark.parametrize(("raw", "code"), [(0, "soc_low"), (65535, "der_value_missing")])
async def test_a_charge_that_stays_where_it_jumped_is_believed(tmp_path, raw, code):
    image, site = contract(tmp_path)
    await site.run(2, hz=49.5)
    image.put("input", {1: raw})
    assert await site.run(2, hz=49.5) == 0
    assert code in site.alarms


async def test_a_state_that_cannot_be_read_is_not_taken_for_ready(tmp_path):
    image, site = contract(tmp_path)
    await site.run(1)
    del image.cells[1, "input", 2]
    await site.run(3)
    assert site.maintained_kw == 0
    assert site.alarms["der_value_missing"] == "x does not report its state"


async def test_bits_of_several_registers_become_named_alarms(tmp_path):
    points = """
    state = { table = "input", address = 2, type = "uint16", mask = 0x1C, ready = [0x0C] }
    fault = { table = "input", address = 3, type = "uint16", bits = { 1 = "too hot" } }
    fault_door = { table = "discrete", address = 0, type = "bit" }
    warning = { table = "input", address = 4, type = "int16", bits = { 15 = "fan" } }
    """
    image, site = own(tmp_path, SOC + points, [500, 0x2D, 0, 0x8000], fcr_d_up=300)
    image.put("discrete", {0: 0})
    await site.run(1)
    assert (site.maintained_kw, site.own_alarms) == (300, ["x/fan"])
    image.put("input", {2: 0x1C})
    await site.run(1)
    assert (site.maintained_kw, site.alarms["der_not_ready"]) == (
        0,
        "x is not ready: its state is 28",
    )
    image.put("input", {3: [0b1010, 0]}).put("discrete", {0: 1})
    await site.run(1)
    assert site.own_alarms == ["x/too hot", "x/fault bit 3", "x/fault_door"]


async def test_charge_and_limits_come_from_energies_and_from_amperes_times_volts(tmp_path):
    points = """
    stored_energy = { table = "input", address = 1, type = "uint16" }
    full_energy = { table = "input", address = 2, type = "uint16" }
    dc_voltage = { table = "input", address = 3, type = "uint16", scale = 0.1 }
    max_discharge_current = { table = "input", address = 4, type = "int16" }
    """
    _, site = own(tmp_path, points, [360, 900, 7500, *words("h", -200)], fcr_d_up=300)
    await site.run(1)
    assert (site.reading.soc_pct, site.maintained_kw) == approx((40, 750 * 200 / 1000))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("state = { @ }", "state.ready: list the values"),
        ("fault = { @, ready = [1] }", "fault.ready: is only for"),
        ("state = { @, mask = 6, ready = [1] }", "1 can never be its value"),
        ("state = { @, ready = [1], asleep = [1] }", "listed twice"),
        ('fault = { @, bits = { 16 = "x" } }', "no bit 16"),
        ('fault = { @, bits = { hot = "x" } }', "must be a whole number"),
        ("max_charge_current = { @ }", "amperes and dc_voltage go together"),
        ("stored_energy = { @ }", "full_energy go together"),
    ],
)
def test_a_key_that_could_have_no_effect_is_refused(tmp_path, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        own(tmp_path, SOC + keys.replace("@", 'table = "input", address = 2, type = "uint16"'), [])


async def test_a_point_that_is_written_is_no_limit_whatever_its_name(tmp_path):
    points = 'max_discharge_power = { table = "holding", address = 1, type = "uint16" }\n'
    steps = '[control]\nprepare = [{ point = "max_discharge_power", value = 400 }]'
    image, site = own(tmp_path, SOC + points + steps, [500], fcr_d_up=300)
    image.put("holding", {1: 0})
    await site.run(1)
    assert site.maintained_kw == 300


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({ST: [0, 6, 0], ALRM: [0, 1]}, "der_faulted"),
        ({CONN_ST: 0, DER_MODE: [0, 2]}, "der_not_ready"),
    ],
)
async def test_a_faulted_or_islanded_inverter_has_no_capacity_and_no_frequency(
    tmp_path, change, code
):
    image, site, at, _ = storage(tmp_path, is_source=True)
    await site.run(1)
    assert (site.maintained_kw, site.alarms) == (400, {})
    image.put("holding", {at + offset: raw for offset, raw in change.items()})
    image.put("holding", {at + HZ: words("I", 49800)})  # Its own, and plausible.
    assert await site.run(1) == 0
    assert (site.maintained_kw, site.decision.frequency) == (0, None)
    assert set(site.alarms) == {code, "frequency_off_grid", "no_frequency"}
    assert ("x/ground fault" in site.own_alarms) == (ALRM in change)


async def test_an_inverter_that_forms_the_grid_while_connected_is_no_island(tmp_path):
    image, site, at, _ = storage(tmp_path, is_source=True)
    image.put("holding", {at + DER_MODE: [0, 2]})
    await site.run(1)
    assert (site.maintained_kw, site.alarms) == (400, {})


async def test_a_battery_in_standby_keeps_its_setpoint_while_it_wakes(tmp_path):
    image, site, at, _ = storage(tmp_path)
    for state, setpoint_kw in ((7, 400), (2, 400), (3, 400), (0, 0), (2, 0), (3, 400)):
        image.put("holding", {at + INV_ST: state})
        assert await site.run(2, hz=49.5) == approx(setpoint_kw), state


async def test_a_battery_s_current_limit_bounds_capacity_and_setpoints(tmp_path):
    bank = model(802, 62, {4: [400, 400], 22: 3, 34: 800, 45: [500, 125], 54: 3})
    _, site, *_ = storage(tmp_path, bank)
    await site.run(1)
    assert site.maintained_kw == approx(100)
    await site.run(10, hz=49.5)
    assert max(site.setpoints_kw) == approx(100)
    assert set(site.alarms) == {"der_derated", "capacity_short"}


async def test_a_battery_model_that_is_all_zeros_is_no_limit_even_after_a_bad_sample(tmp_path):
    image, site, *_, at = storage(tmp_path, model(802, 62, {}))
    await site.run(1)
    image.put("holding", {at + 4: 77})
    await site.run()
    image.put("holding", {at + 4: 0})
    await site.run(2)
    assert (site.maintained_kw, site.alarms) == (400, {})


@pytest.mark.parametrize(
    "blocked",
    [
        model(802, 62, {22: 3, 34: 800}),
        model(802, 62, {22: 3, 45: [NONE, NONE]}),
        model(702, 50, {10: [400, 400]}),
    ],
)
async def test_limits_that_have_only_been_zero_sell_nothing_and_name_the_way_out(tmp_path, blocked):
    _, site, *_ = storage(tmp_path, blocked)
    assert (await site.run(2, hz=49.5), site.maintained_kw) == (0, 0)
    (alarm,) = device_alarms({"x": site.reading}, ["x"])
    assert (alarm.code, 'override = ["zero_limits"]' in alarm.message) == ("der_zero_limits", True)
    _, site, *_ = storage(tmp_path, blocked, keys='override = ["zero_limits"]\n')
    assert (await site.run(3, hz=49.5), site.own_alarms) == (approx(400), [])


async def test_a_blank_battery_model_counts_until_a_charge_shows_beside_it(tmp_path):
    image, site, _, charge, _ = storage(tmp_path, model(802, 62, {}))
    image.put("holding", {charge + 4: 0})
    await site.run(1)
    assert site.reading.condition[:2] == (0, 0)
    image.put("holding", {charge + 4: 50})
    await site.run(3)
    assert (site.maintained_kw, site.own_alarms) == (400, [])


@pytest.mark.parametrize(
    ("bank", "discharge", "raw"),
    [({34: 800}, 46, 25), ({45: [NONE, NONE]}, 5, 20_000)],
)
async def test_a_limit_that_was_zero_at_discovery_counts_once_it_is_not(
    tmp_path, bank, discharge, raw
):
    image, site, *_, at = storage(tmp_path, model(802, 62, bank))
    await site.run(1)
    for now, maintained_kw in ((raw, 20), (0, 0)):
        image.put("holding", {at + discharge: now})
        await site.run(2 if now else 1)
        assert site.maintained_kw == approx(maintained_kw)


async def test_a_limit_of_zero_counts_at_once_if_its_twin_has_a_value(tmp_path):
    _, site, *_ = storage(tmp_path, model(802, 62, {4: [50_000, 0], 45: [NONE, NONE]}))
    assert (await site.run(1, hz=49.5), site.maintained_kw) == (0, 0)


async def test_a_battery_bank_under_local_control_has_no_capacity(tmp_path):
    _, site, *_ = storage(tmp_path, model(802, 62, {17: 1, 22: 3}))
    await site.run(1)
    assert site.maintained_kw == 0
    assert "local" in site.alarms["der_not_ready"]


async def test_a_state_of_zeros_names_the_way_to_disregard_it(tmp_path):
    image, site, at, _ = storage(tmp_path)
    image.put("holding", {at + ST: [0, 0, 0]})
    await site.run(1)
    assert 'override = ["state"]' in site.alarms["der_not_ready"]


async def test_a_device_whose_state_is_disregarded_delivers_until_it_faults(tmp_path):
    image, site, at, _ = storage(tmp_path, is_source=True, keys='override = ["state"]\n')
    image.put("holding", {at + ST: [0, 0, 0], at + HZ: words("I", 49500)})
    assert (await site.run(3), site.alarms) == (approx(400), {})
    image.put("holding", {at + INV_ST: 6})
    assert await site.run(1) == 0


@pytest.mark.parametrize("change", [{CONN_ST: 0}, {INV_ST: 6}, {16: 4}])
async def test_the_frequency_of_a_sample_from_off_the_grid_is_never_acted_on(tmp_path, change):
    image, site, at, _ = storage(tmp_path, is_source=True)
    image.put("holding", {at + 16: 230})
    await site.run(1)
    image.put("holding", {at + k: raw for k, raw in (change | {HZ: words("I", 49800)}).items()})
    await site.run(2)
    assert set(site.setpoints_kw) == {0}


async def test_one_sample_from_off_the_grid_leaves_the_response_alone(tmp_path):
    image, site, at, _ = storage(tmp_path, is_source=True)
    image.put("holding", {at + HZ: words("I", 49500)})
    await site.run(4)
    healthy = dict(image.cells)
    image.put("holding", {at + CONN_ST: 0, at + HZ: words("I", 49700)})
    for _ in range(10):
        assert (await site.run(), site.maintained_kw, site.alarms) == (approx(400), 400, {})
        image.cells = healthy


@pytest.mark.parametrize(
    ("labels", "power_kw"),
    [
        (["MPPT 1", "MPPT 2", "", ""], None),
        (["Channel 1", "StDisCha 2"], None),
        (["StCha 1", "StDisCha 2", "Channel 3"], 1.0),
    ],
)
async def test_a_hybrid_s_pv_is_never_taken_for_its_battery(tmp_path, labels, power_kw):
    modules = {11 + 20 * n: text(label, 8) for n, label in enumerate(labels)}
    modules |= {21 + 20 * n: 1000 * (n + 1) for n in range(len(labels))}
    image, *_ = chain(
        model(103, 50, {14: 5000}),
        model(124, 24, {2: 9000, 8: 50}),
        model(160, 8 + 20 * len(labels), modules),
    )
    device = Driven(load(tmp_path, "sunspec", BATTERY), image)
    assert (await device.read()).power_kw == approx(power_kw)
    assert ("power_meter" in (device.poller.problem or "")) == (power_kw is None)


def solar(folder, available_w):
    status = model(122, 44, {2: 7, 31: [available_w, NO_SF if available_w == NONE else 0]})
    image, at, *_ = chain(model(103, 50, {14: 6000, 38: 4}), RATED, model(123, 24, {}), status)

    def follow(kw):
        image.put("holding", {at + 14: min(round(1000 * kw), 6000)})

    return image, at, follow


@pytest.mark.parametrize(("available_w", "upwards_kw"), [(6000, 2), (0, 0), (NONE, 0)])
async def test_pv_sells_upwards_only_on_an_available_power_that_is_borne_out(
    tmp_path, available_w, upwards_kw
):
    image, _, follow = solar(tmp_path, available_w)
    site = Watched(tmp_path, "sunspec", PV, image, follow, fcr_d_up=2)
    await site.run(10)
    assert site.maintained_kw == approx(upwards_kw)
    assert site.reading.power_kw == approx(6 - upwards_kw, abs=0.1)


async def test_pv_that_sleeps_raises_no_alarm(tmp_path):
    image, at, _ = solar(tmp_path, NONE)
    site = Watched(tmp_path, "sunspec", PV, image)
    await site.run(1)
    image.put("holding", {at + 14: 0x8000, at + 38: 2})
    await site.run(4)
    assert (site.reading.power_kw, site.alarms) == (0, {})


async def test_a_sleeping_solaredge_battery_is_at_rest_and_gets_its_order_to_charge(tmp_path):
    lowest, awake = [0xFFFF, 0xFF7F], {57716: [0, 0], 57732: [*words("f", 40, True), 7, 0]}
    image = Image(holding={40085: [5000, sf(-2)]} | awake)
    site = Watched(tmp_path, "solaredge-storedge", BATTERY, image, fcr_d_down=5)
    await site.run(1)
    image.put("holding", {57716: lowest, 57732: [0, 0, 10, 0]})
    await site.run(5)
    assert (site.reading.power_kw, site.reading.soc_pct, site.alarms) == (0, 40, {})
    assert await site.run(0.6, hz=50.5) == approx(-5)


@pytest.mark.parametrize(
    ("profile", "others", "address", "empty", "plugged"),
    [
        ("keba-p30", {1020: [0, 0]}, 1004, [0, 1], [0, 7]),
        ("alfen-eve", {344: [0, 0]}, 1201, text("A", 5), text("B1", 5)),
        ("abb-terra-ac", {0x401C: [0, 0]}, 0x400C, [0, 0x8000], [0, 0x8100]),
    ],
)
async def test_a_charger_knows_whether_it_has_a_car(
    tmp_path, profile, others, address, empty, plugged
):
    image = Image(holding=others | {address: empty})
    site = Watched(tmp_path, profile, CHARGER, image)
    assert (await site.run(2), set(site.alarms)) == (0, {"der_no_car"})
    image.put("holding", {address: plugged})
    assert await site.run(6) == approx(-11)


@pytest.mark.parametrize(
    ("profile", "table", "others", "address", "running", "stopped"),
    [
        ("huawei-luna2000", "holding", {37760: 500, 37765: [0, 0]}, 37762, 2, 3),
        ("sma-sunny-island", "holding", {30775: [0, 0], 30845: [0, 50]}, 30201, [0, 307], [0, 35]),
        ("sungrow-sh", "input", {5213: [0, 0], 13022: 500}, 12999, 0x0800, 0x1000),
        ("kostal-plenticore", "holding", {514: 50, 582: 0}, 56, [6, 0], [14, 0]),
    ],
)
async def test_a_built_in_battery_that_stops_has_no_capacity(
    tmp_path, profile, table, others, address, running, stopped
):
    image = Image().put(table, others | {address: running})
    site = Watched(tmp_path, profile, BATTERY, image, mfrr_up=5)
    await site.run(1)
    assert (site.maintained_kw, site.alarms) == (5, {})
    image.put(table, {address: stopped})
    await site.run(3)
    assert site.maintained_kw == 0


async def frequencies(folder, samples):
    """What is trusted after each of a Janitza's samples of volts and hertz, a second apart."""
    image, found = Image(holding={19000: [0] * 78}), []
    site = Watched(folder, "janitza-umg96rm", None, image, is_source=True)
    for volts, hz in samples:
        image.put("holding", {19000: words("f", volts) * 3, 19050: words("f", hz)})
        await site.run(1)
        found.append(site.decision.frequency and round(site.decision.frequency.hz, 2))
    return found


@pytest.mark.parametrize(("live_v", "dead_v"), [(230, 0), (27_000, 500)])
async def test_a_meter_that_has_lost_its_voltage_is_no_frequency_source(tmp_path, live_v, dead_v):
    samples = [*[(live_v, 50)] * 3, (0.9 * live_v, 48.5), (dead_v, 48.4), (dead_v / 9, 48.3)]
    found = await frequencies(tmp_path, [*samples, (live_v, 49.9), (live_v, 49.9)])
    assert (found[:6], found[-1]) == ([50, 50, 50, 48.5, None, None], 49.9)


async def test_a_meter_that_never_shows_a_voltage_to_neutral_is_still_trusted(tmp_path):
    assert await frequencies(tmp_path, [(0, 50), (0, 49.9)]) == [50, 49.9]


class Busy(Image):
    """It is busy for the reads of power whose numbers are in `busy`."""

    busy, count = (), 0

    async def read(self, unit, table, address, count, timeout_s):
        self.count += address == 0
        if address == 0 and self.count in self.busy:
            raise BusyError("the device is busy")
        return await super().read(unit, table, address, count, timeout_s)


@pytest.mark.parametrize("busy", [range(3, 99, 3), range(3, 7)])
async def test_a_busy_device_keeps_its_reading_and_is_not_taken_over_anew(tmp_path, busy):
    (tmp_path / "own.toml").write_text(OWN + SOC)
    image = Busy(input={0: [7, 500]})
    device, image.busy = Driven(load(tmp_path, "./own.toml", BATTERY), image), busy
    assert [(await device.read()).power_kw for _ in range(9)] == [7] * 9
    assert (device.poller.outages, set(image.reads)) == (0, {(0, 2)})


class Mute(Image):
    """It gives no answer at all for a register that it lacks."""

    async def read(self, unit, table, address, count, timeout_s):
        if (unit, table, address) not in self.cells:
            self.reads.append((address, count))
            raise LinkError("no answer")
        return await super().read(unit, table, address, count, timeout_s)


async def test_the_nameplate_is_text_and_what_the_firmware_lacks_is_asked_for_once(tmp_path):
    registers = {32085: 5000, 37760: 500, 37765: [0, 0], 30000: text("<b>SUN\x1b2000", 15)}
    image = Mute(holding=registers | {30015: text("0042", 10)})
    device = Driven(load(tmp_path, "huawei-luna2000", BATTERY), image)
    for _ in range(5):
        reading = await device.read()
    assert reading.nameplate == {"model": "<b>SUN2000", "serial": "0042"}
    assert [image.reads.count(each) for each in ((30050, 15), (37762, 1))] == [1, 1]


async def test_a_der_takes_its_power_from_its_own_meter_while_that_is_fresh(tmp_path):
    (tmp_path / "own.toml").write_text(OWN.replace("power = ", "# ") + SOC)
    with pytest.raises(ConfigError, match="or a power_meter"):
        load(tmp_path, "./own.toml", BATTERY)
    devices = Devices(load(tmp_path, "./own.toml", BATTERY + 'power_meter = "m"'), lambda _: None)
    now = asyncio.get_running_loop().time()
    devices._take("m", Reading(now, 50.0, -4.0))
    devices._take("x", Reading(now + 1, soc_pct=50))
    assert devices.readings["x"].power_kw == -4
    devices._take("x", Reading(now + 3, soc_pct=50))
    assert devices.readings["x"].power_kw is None
    assert devices.problem("x") == "its power_meter, m, gives no power"
