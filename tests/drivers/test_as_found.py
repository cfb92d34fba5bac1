"""A device is left as it was found, and a limit that was switched on binds meanwhile."""

import itertools
import json
import math
import shutil
from asyncio import sleep

import pytest
from pytest import approx

from gateway.drivers.modbus.link import BusyError, RefusedError
from tests.drivers.image import BATTERY, Image, load, words
from tests.drivers.scripted import Scripted, drivers, gateway, now, virtual
from tests.drivers.test_sunspec import NO_SF, NONE, chain, model, sf

PV = 'kind = "pv"\nmax_kw = 10\npoll_hz = 1\n'
STORAGE = BATTERY + "poll_hz = 1\n"
RATED, CHARGED = model(121, 30, {2: 10000}), model(713, 7, {4: 50})


def inverter(watts=7000):
    return model(103, 50, {14: [watts, 0, 5000, sf(-2)], 38: 4})


def sunspec(controls, *others, maker="Acme", watts=7000):
    image, *_, at = chain(inverter(watts), RATED, *others, controls, maker=maker)
    return Scripted(image.cells), at


def held(device, at, *offsets):
    return [device[at + offset] for offset in offsets]


def limits(devices):
    return devices.readings["x"].condition[:2]


LIMITED = {
    "123": (model(123, 24, {5: [70, 3, 0, 9, 1]}), 5, 9),
    "704": (model(704, 65, {14: [1, 70, NONE, NONE]}), 15, 14),
}


@pytest.mark.parametrize(("controls", "limit", "enable"), LIMITED.values(), ids=LIMITED)
@virtual
async def test_a_limit_that_is_on_is_never_passed_and_outlives_a_crash(
    tmp_path, controls, limit, enable
):
    (device, at), site = sunspec(controls), load(tmp_path, "sunspec", PV)
    before = dict(device.cells)
    async with gateway(site, device, 2, crashes=True):
        await sleep(6)
    assert held(device, at, limit, enable) == [20, 1]
    async with gateway(site, device, 10) as devices:
        await sleep(6)
        assert (held(device, at, limit, enable), limits(devices)) == ([70, 1], (math.inf, 7))
        assert devices.readings["x"].reverts_at is None
    await drivers(site, device).release(["x"])  # As the service unit does after every stop.
    assert device.cells == before
    assert (max(device.written(at + limit)), set(device.written(at + enable))) == (70, {1})
    assert not any(device.written(at + 7 if limit == 5 else at + 18)), "a timer would lift it"


@virtual
async def test_704_reverts_to_the_limit_that_was_found(tmp_path):
    device, at = sunspec(model(704, 65, {14: [1, 70, 100, 0, 0, 0]}))
    before = dict(device.cells)
    async with gateway(load(tmp_path, "sunspec", PV), device, 2):
        await sleep(2)
        assert device.holding(at + 14, 6) == [1, 20, 70, 1, 0, 15]
    assert device.cells == before


@virtual
async def test_the_site_file_can_lift_a_limit_which_is_still_restored(tmp_path):
    device, at = sunspec(LIMITED["123"][0])
    async with gateway(load(tmp_path, "sunspec", PV + "keep_found_limit = false"), device, 10) as d:
        await sleep(2)
        assert (held(device, at, 5, 7), limits(d)) == ([100, 15], (math.inf, math.inf))
    assert held(device, at, 5, 7, 9) == [70, 0, 1]


@virtual
async def test_a_release_leaves_alone_a_limit_of_a_device_that_was_never_held(tmp_path):
    device, _ = sunspec(LIMITED["123"][0])
    await drivers(load(tmp_path, "sunspec", PV), device).release(["x"])
    assert device.log == []


OTHERS = {
    "PV with its limit off": (PV, model(123, 24, {5: [70, 0, 0, 0, 0]})),
    "a battery on its own": (STORAGE, model(124, 24, {2: 5000, 5: 0, 8: 50, 12: [80, 40]})),
    "a battery under another controller": (
        STORAGE,
        model(124, 24, {2: 5000, 5: 3, 8: 50, 12: [40, 0x10000 - 40, 0, 600]}),
    ),
}


@pytest.mark.parametrize(("der", "controls"), OTHERS.values(), ids=OTHERS)
@pytest.mark.parametrize("was_released", [False, True])
@virtual
async def test_a_release_writes_nothing_to_a_device_that_is_not_the_gateways(
    tmp_path, der, controls, was_released
):
    (device, at), site = sunspec(controls), load(tmp_path, "sunspec", der)
    if was_released:
        async with gateway(site, device, 2):
            await sleep(2)
        device[at + (5 if der == PV else 12)] += 10  # The owner's change.
        device.log.clear()
    devices = drivers(site, device)
    await devices.release(["x"])
    assert (device.log, devices.left_alone, devices.unreleased) == ([], {"x"}, {})


@virtual
async def test_a_release_ends_the_gateways_mode_though_the_record_is_lost(tmp_path):
    (device, at), site = sunspec(model(123, 24, {5: 100})), load(tmp_path, "sunspec", PV)
    async with gateway(site, device, 2, crashes=True):
        await sleep(2)
    shutil.rmtree(tmp_path / "state")
    await drivers(site, device).release(["x"])
    assert held(device, at, 5, 9) == [100, 0]


@pytest.mark.parametrize("record", ["lost", "of the earlier release"])
@virtual
async def test_the_gateways_own_curtailment_is_not_taken_for_a_limit(tmp_path, record):
    (device, at), site = sunspec(model(123, 24, {5: 100})), load(tmp_path, "sunspec", PV)
    async with gateway(site, device, 2, crashes=True):
        await sleep(2)
    if record == "lost":
        shutil.rmtree(tmp_path / "state")
    else:
        saved = {"device": str(site.devices["x"].address), "words": {f"/holding/{at + 7}": [0]}}
        (tmp_path / "state" / "found" / "x.json").write_text(json.dumps(saved))
    async with gateway(site, device, 10):
        await sleep(2)
        assert held(device, at, 5, 9) == [100, 1]
    assert held(device, at, 5, 9) == [100, 0]


@pytest.mark.parametrize(
    ("maker", "watts", "percent"), [("SMA", 0, 100), ("Acme", 7000, 100), ("Acme", 0, 0)]
)
@virtual
async def test_a_limit_of_zero_counts_only_where_it_can_be_true(tmp_path, maker, watts, percent):
    device, at = sunspec(model(123, 24, {5: [0, NONE, NONE, NONE, 1]}), maker=maker, watts=watts)
    async with gateway(load(tmp_path, "sunspec", PV), device, 10):
        await sleep(30)
        assert device[at + 5] == percent
    assert (device[at + 5], device.written(at + 9)) == (percent, [])


@pytest.mark.parametrize("enable", [0, 1])
@virtual
async def test_sma_gets_each_write_of_a_release_once_however_often_it_is_released(tmp_path, enable):
    device, at = sunspec(model(123, 24, {5: [100, 0, 0, 0, enable]}), maker="SMA")
    site, before = load(tmp_path, "sunspec", PV), dict(device.cells)
    async with gateway(site, device, 2):
        await sleep(2)
        device.log.clear()
    await drivers(site, device).release(["x"])
    assert [address - at for _, address, _ in device.log] == ([5, 7] if enable else [5, 9, 7])
    assert device.cells == before


@virtual
async def test_124_keeps_a_limit_on_charging_and_gets_its_window_back(tmp_path):
    device, at = sunspec(model(124, 24, {2: 5000, 5: 1, 8: 50, 12: [80, 40]}))
    before = dict(device.cells)
    async with gateway(load(tmp_path, "sunspec", STORAGE), device, -5) as devices:
        await sleep(2)
        assert limits(devices) == approx((2, math.inf))
        assert device.holding(at + 12, 2) == [0x10000 - 40, 40]
    assert device.cells == before


@virtual
async def test_a_battery_follows_a_limit_that_somebody_else_writes(tmp_path):
    device, at = sunspec(model(704, 65, {14: [1, 40]}), CHARGED)
    async with gateway(load(tmp_path, "sunspec", STORAGE), device, 9) as devices:
        await sleep(2)
        assert (limits(devices), device.holding(at + 24, 2)) == ((math.inf, 4), [0, 4000])
        device[at + 14] = 0
        await sleep(11)
        assert (limits(devices)[1], device.holding(at + 24, 2)) == (math.inf, [0, 9000])


@pytest.mark.parametrize("enabled", [0, 1])
@virtual
async def test_704_without_watts_never_acts_on_the_percentage_that_it_held(tmp_path, enabled):
    cells = {22: [enabled, 1, 0x8000, 0], 28: 0x10000 - 100, 31: [NONE, NONE], 54: [NO_SF, 0, 0]}
    device, at = sunspec(model(704, 65, cells), CHARGED)
    before, acted_on = dict(device.cells), set()
    device.act = lambda: held(device, at, 22, 23) == [1, 0] and acted_on.add(device[at + 28])
    async with gateway(load(tmp_path, "sunspec", STORAGE), device, 3):
        await sleep(2)
    assert (acted_on, device.cells) == ({30, 0}, before)


PROFILE = """
[points]
power = { table = "holding", address = 0, type = "int16" }
soc = { table = "holding", address = 1, type = "uint16" }
power_setpoint = { table = "holding", address = 10, type = "int16" }
mode = { table = "holding", address = 11, type = "uint16" }
ramp = { table = "holding", address = 12, type = "uint16" }
flags = { table = "holding", address = 13, type = "int16" }
apply = { table = "holding", address = 14, type = "uint16" }
revert_timer = { table = "holding", address = 15, type = "uint16" }

[control]
prepare = [
    { point = "ramp", value = 0 },
    { point = "flags", value = 0x8000, mask = 0x8001 },
    { point = "apply", value = 1, leave = true },
]
take_over = [{ point = "mode", value = 3 }]
release = [{ point = "mode", restore = true }]
"""


def own(folder, text=PROFILE, der=STORAGE):
    (folder / "x.toml").write_text(text)
    cells = Image(holding={0: [0, 50], 10: [7, 1, 60, 0x0011, 0, 600]}).cells
    return load(folder, "x.toml", der), Scripted(cells)


@virtual
async def test_a_users_profile_has_all_restored_that_it_changed_and_no_other_bit(tmp_path):
    site, device = own(tmp_path)
    async with gateway(site, device, 2, crashes=True):
        await sleep(1)
    async with gateway(site, device, 3):
        await sleep(1)
        assert device.holding(10, 6) == [3, 3, 0, 0x8010, 1, 15]
        device[13] |= 0x0100
    assert device.holding(10, 6) == [7, 1, 60, 0x0111, 1, 600]
    await drivers(site, device).release(["x"])
    assert device.holding(10, 6) == [7, 1, 60, 0x0111, 1, 600]


@virtual
async def test_a_saved_setpoint_is_not_restored_while_the_device_would_act_on_it(tmp_path):
    site, device = own(tmp_path)
    async with gateway(site, device, 2) as devices:
        await sleep(1)
        device.refuses = lambda is_write, at: is_write and at == 11 and RefusedError("no")
    assert (devices.unreleased, device.holding(10, 3)) == ({"x": "no"}, [0, 3, 60])


@pytest.mark.parametrize("error", [BusyError("busy"), RefusedError("device failure")])
@virtual
async def test_one_refusal_of_any_request_changes_nothing_in_the_end(tmp_path, error):
    site, device = own(tmp_path)
    before = device.cells | {(1, "holding", 14): 1}
    for unlucky in range(40):
        device, count = Scripted(before), itertools.count()
        device.refuses = lambda *_, count=count, unlucky=unlucky: next(count) == unlucky and error
        async with gateway(site, device, 2) as devices:
            await sleep(0.9)
            assert device.holding(10, 2) == [2, 3]
        assert (devices.unreleased, device.cells) == ({}, before), unlucky


@virtual
async def test_a_release_outwaits_a_device_that_is_busy(tmp_path):
    site, device = own(tmp_path)
    async with gateway(site, device, 2) as devices:
        await sleep(1)
        until = now() + 4
        device.refuses = lambda *_: now() < until and BusyError("busy")
    assert (devices.unreleased, device[11]) == ({}, 1)


@virtual
async def test_a_profile_can_name_its_own_limit(tmp_path):
    text = PROFILE + 'limits = [{ point = "power_setpoint", enable = "mode", mask = 2 }]'
    site, device = own(tmp_path, text, PV)
    device[11] = 3
    async with gateway(site, device, 10):
        await sleep(1)
        assert device.holding(10, 2) == [7, 3]
    assert (device.holding(10, 2), set(device.written(10))) == ([7, 3], {7})


@virtual
async def test_huawei_gets_back_its_powers_and_its_duration(tmp_path):
    shown = {32085: 5002, 37760: 805, 37765: [0, 0], 47083: 30, 47087: 0, 47100: 0}
    device = Scripted(Image(holding=shown | {47246: [1, *words("I", 2500) * 2]}).cells)
    before = dict(device.cells)
    async with gateway(load(tmp_path, "huawei-luna2000", BATTERY), device, 4):
        await sleep(3)
        assert device[47100] == 2
    assert device.cells == before
