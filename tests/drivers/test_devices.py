import asyncio
import struct

import pytest

from gateway.config.site import load_site
from gateway.drivers.devices import Devices
from tests.peers import wait_for
from tests.sites import write_site

MODE = """
[points.mode]
table = "holding"
address = 110
type = "uint16"

[control]
take_over = [{ point = "mode", value = 3 }]
release = [{ point = "mode", value = 1 }]
"""
TIMER, EXTERNAL, OWN = (6, 102, b"\x00\x0f"), (6, 110, b"\x00\x03"), (6, 110, b"\x00\x01")


def setpoint(kw):
    return 16, 100, struct.pack(">i", kw * 1000)


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


@pytest.fixture
def make(tmp_path, meter, battery):
    def devices(profile_lines=""):
        path = write_site(tmp_path, meter.address, battery.address)
        profile = tmp_path / "battery.toml"
        profile.write_text(profile.read_text() + MODE + profile_lines)
        made = Devices(load_site(path), lambda _: made.set({"bess": 7}, {}))
        return made

    return devices


async def test_take_over_sets_the_timer_and_the_setpoint_before_the_mode(make, battery):
    async with make("renew_s = 7").running():
        await until(lambda: len(battery.writes) >= 4)
    assert battery.writes[:3] == [TIMER, setpoint(7), EXTERNAL]
    assert battery.writes[-2:] == [setpoint(0), OWN]


async def test_an_unchanged_setpoint_is_renewed_and_the_timer_fed(make, battery):
    async with make("renew_s = 0.1").running():
        await until(lambda: battery.writes.count(TIMER) >= 4)
    assert battery.writes.count(setpoint(7)) >= 4
    assert battery.writes.count(EXTERNAL) == 1


async def test_a_device_that_restarts_is_taken_over_again(make, battery):
    async with make().running():
        await until(lambda: EXTERNAL in battery.writes)
        battery.stop()
        battery.writes.clear()
        battery.start()
        await until(lambda: EXTERNAL in battery.writes)
        assert battery.setpoint_kw == 7


async def test_a_crash_in_control_still_releases(make, battery):
    async def crash():
        async with make().running():
            await until(lambda: EXTERNAL in battery.writes)
            raise ZeroDivisionError

    with pytest.raises(ExceptionGroup):
        await crash()
    assert battery.writes[-2:] == [setpoint(0), OWN]


async def test_refused_writes_are_reported_with_their_cause(make, battery):
    battery.refuses_writes = True
    devices = make()
    async with devices.running():
        await until(lambda: (r := devices.readings.get("bess")) and not r.takes_setpoints)
        assert "device failure" in devices.problem("bess")
    assert "device failure" in devices.unreleased["bess"]
