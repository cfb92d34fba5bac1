"""Writes to flash, on a SolarEdge typed in from its register list."""

import asyncio
import itertools
from asyncio import sleep

import pytest

from gateway.drivers import flash_record
from gateway.drivers.flash_record import FlashRecord
from gateway.drivers.modbus.link import BusyError, LinkError, RefusedError
from tests.drivers.image import BATTERY, load
from tests.drivers.scripted import Scripted, drivers, gateway, now, virtual
from tests.drivers.test_as_found import own
from tests.drivers.test_profiles import f32, solaredge

MODE, COMMAND, DISCHARGE, POWER = 0xE004, 0xE00D, 0xE010, 0xE174
DAY_S, BUDGET = 86400, 500


def edge(folder, poll_hz=0.2):
    site = load(folder, "solaredge-storedge", BATTERY + f"poll_hz = {poll_hz}")
    return site, Scripted(solaredge().cells)


@pytest.mark.parametrize("confirms_s", [0.8, 99])
@virtual
async def test_a_slow_device_with_lost_reads_is_written_once_and_released_whole(
    tmp_path, confirms_s
):
    site, device = edge(tmp_path)
    before, reads, device.confirms_s = dict(device.cells), itertools.count(1), confirms_s
    device.refuses = lambda _, at: at == POWER and next(reads) % 5 == 0 and LinkError("no answer")
    async with gateway(site, device, 2) as devices:
        await sleep(300)
        assert devices.readings["x"].acknowledged_kw == 2
        addresses = [address for _, address, _ in device.log]
        assert len(addresses) == len(set(addresses)) == 6
    assert (devices.unreleased, device.cells) == ({}, before)


@virtual
async def test_only_the_command_timeout_has_a_held_value_renewed(tmp_path):
    site, device = edge(tmp_path, 0.02)
    async with gateway(site, device, 2):
        await sleep(3600)
        gaps_s = [b - a for a, b in itertools.pairwise([*device.times(COMMAND), now()])]
        assert max(gaps_s) < 900
        assert min(gaps_s[:-1]) > DAY_S / BUDGET
        assert device.written(MODE) == [4]


@pytest.mark.parametrize("error", [BusyError("busy"), RefusedError("no"), LinkError("no answer")])
@virtual
async def test_failed_attempts_are_spaced_out_and_the_device_is_never_given_up(tmp_path, error):
    site, device = edge(tmp_path, 0.1)
    device.refuses = lambda is_write, at: is_write and at == DISCHARGE and error
    async with gateway(site, device, 2) as devices:
        await sleep(60)
        assert not devices.readings["x"].takes_setpoints
        assert len(device.written(DISCHARGE)) <= 10
        del device.refuses
        await sleep(70)
        assert devices.readings["x"].takes_setpoints
        assert device.holding(DISCHARGE, 2) == f32(2000, True)


@virtual
async def test_refused_attempts_count_against_the_budget(tmp_path):
    site, device = edge(tmp_path)
    tries = itertools.count()
    device.refuses = lambda w, at: w and at == DISCHARGE and next(tries) % 2 and BusyError("busy")
    async with gateway(site, device, 1) as devices:
        for step in range(400):
            devices.set({"x": 1 + step % 2}, {})
            await sleep(0.1)
        assert BUDGET <= len(device.written(DISCHARGE)) <= BUDGET + 2
        assert (device[COMMAND], "budget" in devices.problem("x")) == (0, True)


@virtual
async def test_a_release_that_keeps_failing_spares_flash_and_succeeds_in_the_end(tmp_path):
    site, device = edge(tmp_path)
    before = dict(device.cells)
    async with gateway(site, device, 2) as devices:
        await sleep(5)
        device.refuses = lambda is_write, at: is_write and at == MODE and RefusedError("no")
        devices.set({}, {})
        await sleep(600)
        assert ("x" in devices.unreleased, len(device.written(COMMAND)) < 30) == (True, True)
        del device.refuses
        await sleep(2 * DAY_S / BUDGET)
        assert (devices.unreleased, device.cells) == ({}, before)


@virtual
async def test_a_crash_loop_gets_one_budget_and_the_device_is_left_as_found(tmp_path):
    site, device = edge(tmp_path)
    profile = site.profiles["x"]
    control = profile.control.model_copy(update={"stored_writes_per_day": 10})
    site.profiles["x"] = profile.model_copy(update={"control": control})
    before = dict(device.cells)
    for _ in range(20):
        async with gateway(site, device, 2, crashes=True) as devices:
            await sleep(6)
        await drivers(site, device).release(["x"])
    assert 10 <= len(device.written(COMMAND)) <= 10 + 3  # The last release is never held back.
    assert ("budget" in devices.problem("x"), device.cells) == (True, before)
    await sleep(DAY_S / 2)
    async with gateway(site, device, 2) as devices:
        await sleep(6)
        assert devices.readings["x"].acknowledged_kw == 2


@virtual
async def test_the_record_counts_from_a_reboot_and_only_for_its_own_device(tmp_path, monkeypatch):
    await FlashRecord(tmp_path, "x", "here").keep(5000, {"a": 5600, "b": 4000})
    assert FlashRecord(tmp_path, "x", "here").paid_until() == {"a": 5600}
    assert FlashRecord(tmp_path, "x", "there").paid_until() == {}
    (tmp_path / "boot").write_text("another")
    monkeypatch.setattr(flash_record, "BOOT_ID", tmp_path / "boot")
    assert FlashRecord(tmp_path, "x", "here").paid_until() == {"a": 600}
    (tmp_path / "flash" / "x.json").write_text('{"owed_s": 3')
    assert FlashRecord(tmp_path, "x", "here").paid_until() == {}


@virtual
async def test_a_disk_that_hangs_delays_one_write_and_then_gets_the_newest(tmp_path, monkeypatch):
    async def slowly(job, *arguments):
        await sleep(60)
        job(*arguments)

    monkeypatch.setattr(asyncio, "to_thread", slowly)
    record, started = FlashRecord(tmp_path, "x", "here"), now()
    for until in (100, 200, 300):
        await record.keep(0, {"a": until})
    assert now() - started == pytest.approx(0.2, abs=0.01)
    await sleep(121)
    assert record.paid_until() == {"a": 300}


@virtual
async def test_the_release_that_follows_a_stop_writes_nothing(tmp_path):
    site, device = edge(tmp_path)
    async with gateway(site, device, 2):
        await sleep(5)
    device.log.clear()
    await drivers(site, device).release(["x"])
    assert device.log == []


@virtual
async def test_a_write_with_no_reply_is_read_back_and_then_waited_for(tmp_path):
    site, device = own(tmp_path)
    device.confirms_s = 1.2
    async with gateway(site, device, 2) as devices:
        await sleep(9)
        assert (devices.readings["x"].acknowledged_kw, devices.problem("x")) == (2, None)
        assert device.written(11) == [3]
    assert (devices.unreleased, device[11]) == ({}, 1)


@virtual
async def test_a_write_that_is_ignored_is_not_acknowledged_and_names_the_function(tmp_path):
    site, device = own(tmp_path)
    device.refuses = lambda is_write, _: is_write and LinkError("no answer")
    async with gateway(site, device, 2) as devices:
        await sleep(3)
        assert devices.readings["x"].acknowledged_kw is None
        assert "write_function = 16" in devices.problem("x")


async def control(devices, power_kw, seconds):
    """As the controller does, it asks for 0 of a DER that is silent or takes no setpoints."""
    for _ in range(10 * seconds):
        reading = devices.readings.get("x")
        is_usable = reading and now() - reading.at_s < 3 and reading.takes_setpoints
        devices.set({"x": power_kw if is_usable else 0}, {})
        await sleep(0.1)


@pytest.mark.parametrize("gap_s", [4, 5, 6, 21])
@virtual
async def test_a_gap_costs_no_write_and_does_not_stop_a_charge(tmp_path, gap_s):
    site, device = edge(tmp_path, 1)
    async with gateway(site, device, -3) as devices:
        await control(devices, -3, 5)
        device.log.clear()
        device.refuses = lambda *_: LinkError("no answer")
        await control(devices, -3, gap_s)
        del device.refuses
        await control(devices, -3, 10)
        assert (device.log, devices.readings["x"].acknowledged_kw) == ([], -3)


@virtual
async def test_a_device_whose_power_cannot_be_read_is_still_stopped(tmp_path):
    site, device = edge(tmp_path, 1)
    async with gateway(site, device, -3) as devices:
        await control(devices, -3, 5)
        device.refuses = lambda _, at: at == POWER and LinkError("no answer")
        await control(devices, -3, 7)
        assert device[COMMAND] == 0
