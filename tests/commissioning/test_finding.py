"""What `scan`, `probe`, `doctor` and `init` make of a device."""

import shlex
import socket
import threading

import pytest

from gateway.cli.commission import probe as probe_command
from gateway.cli.commission import scan as scan_command
from gateway.cli.commission.probe_view import show_values
from gateway.commissioning import pace, probe
from gateway.commissioning.hosts import each_host
from gateway.commissioning.scan import Scan, identify
from gateway.commissioning.trial import try_out
from gateway.commissioning.wire import Wire
from gateway.config.address import Endpoint
from gateway.config.profiles import load_profile
from gateway.config.site import load_site
from gateway.diagnostics.links import devices_directly
from gateway.drivers.modbus.link import LinkError
from gateway.drivers.reader import Reader
from tests.drivers.test_sunspec import INVERTER, NONE, chain, model, text
from tests.modbus_peer import ModbusPeer
from tests.sites import write_site

STORAGE = model(124, 24, {2: 5000, 8: 50, 12: [100, 100]})
NO_STORAGE = model(124, 24, {2: 0, 8: NONE})
STRINGS = model(160, 48, {8: 2, 11: text("String 1", 8), 21: 4000, 31: text("Channel 2", 8)})
BATTERY = {"kind": "battery", "profile": "sunspec", "min_kw": -5, "max_kw": 5, "capacity_kwh": 9}
CONDITION = """
[points.state]
table = "input"
address = 20
type = "uint16"
ready = [4]
names = { 1 = "stopped" }
[points.max_discharge_power]
table = "input"
address = 21
type = "uint16"
"""


class Timed(Wire):
    """An image whose replies take these times in turn, though no time passes."""

    def __init__(self, image, *times_s):
        super().__init__()
        self._image, self._times_s = image, times_s

    async def read(self, unit, table, address, count, timeout_s):
        took_s = self._times_s[len(self.round_trips_s) % len(self._times_s)]
        if took_s > timeout_s:
            raise LinkError("no answer")
        self.round_trips_s.append(took_s)
        return await self._image.read(unit, table, address, count, timeout_s)


def served(*models):
    peer = ModbusPeer()
    peer.tables[3] = {at: word for (_, _, at), word in chain(*models)[0].cells.items()}
    return peer


@pytest.mark.parametrize(
    ("models", "kind"),
    [
        ([INVERTER], "pv"),
        ([INVERTER, STRINGS, NO_STORAGE], "pv"),
        ([INVERTER, STORAGE], "battery"),
        ([INVERTER, STRINGS, STORAGE], "hybrid"),
        ([model(203, 105, {})], "meter"),
    ],
)
async def test_scan_tells_a_battery_from_pv(tmp_path, models, kind):
    profiles = {"sunspec": load_profile("sunspec", tmp_path)}
    assert (await identify(Timed(chain(*models)[0], 0), 1, 1, profiles))["kind"] == kind


def test_init_asks_for_a_meter_where_a_hybrid_does_not_label_its_battery():
    with served(INVERTER, STRINGS, STORAGE) as hybrid, served(INVERTER, STRINGS) as pv:
        found = try_out(BATTERY | {"address": hybrid.address})
        assert (found.has_power, "kW" in found.values) == (False, False)
        assert "apart from any PV" in found.objections[0]
        assert "PV inverter" in try_out(BATTERY | {"address": pv.address}).objections[-1]


async def test_probe_says_that_replies_take_a_second_and_what_the_site_file_needs(tmp_path, capsys):
    wire = Timed(chain(INVERTER)[0], 0.8, 1.2)
    reader = Reader(load_profile("sunspec", tmp_path), wire, 1, pace.PATIENT_S)
    found = await probe.values(reader, wire, 0, timeout_s=0.5)
    show_values(found | {"address": "it"})
    assert "replies take 0.8 to 1.2 s" in capsys.readouterr().out
    assert found["needs"]["timeout_s"] >= 2 * 1.2
    assert found["needs"]["poll_hz"] < 1 / 1.2
    assert pace.needed([0.002, 0.1], [0.1], 0.5) == {}


def test_one_slow_reply_sets_the_timeout_but_never_the_poll_rate():
    fast, slow = [0.01] * 20 + [1.0], [0.5] * 4 + [2.5]
    assert pace.needed(fast, fast, 0.5) == {"timeout_s": 2}
    assert pace.needed(slow, slow, 0.5) == {"timeout_s": 5, "poll_hz": 1.3}


async def test_scan_waits_for_a_host_that_is_slow(tmp_path):
    search = Scan([1], 0.3, {"sunspec": load_profile("sunspec", tmp_path)})
    devices = search.devices(Timed(chain(INVERTER)[0], 0.8, 1.2), Endpoint("127.0.0.1", 502))
    assert [each["kind"] async for each in devices] == ["pv"]


@pytest.mark.parametrize(
    ("state", "result", "words"), [(1, "failed", "1, stopped"), (4, "ok", "can give 40 kW")]
)
def test_probe_and_doctor_show_a_devices_own_word(
    tmp_path, meter, battery, capsys, state, result, words
):
    path = write_site(tmp_path, meter.address, battery.address)
    with (tmp_path / "battery.toml").open("a") as file:
        file.write(CONDITION)
    battery.tables[4] |= {20: state, 21: 40}
    finding = list(devices_directly(load_site(path)))[-1]
    assert (finding.result, words in finding.message) == (result, True)
    probe_command.probe("bess", site=path, seconds=0)
    shown = capsys.readouterr().out
    assert ("can give    40 kW" in shown, "not ready" in shown) == (True, state == 1)


@pytest.mark.parametrize(
    ("target", "hosts"),
    [
        ("127.0.0.9-11:5020", ["127.0.0.9:5020", "127.0.0.10:5020", "127.0.0.11:5020"]),
        ("127.0.0.255-127.0.1.0", ["127.0.0.255", "127.0.1.0"]),
        ("modbus-rtu+tcp://127.0.0.4/30:1", [f"modbus-rtu+tcp://127.0.0.{n}:1" for n in (5, 6)]),
        ("inverter-2:502", ["inverter-2:502"]),
    ],
)
def test_a_range_stands_for_each_of_its_hosts(target, hosts):
    assert each_host(target) == hosts


@pytest.mark.parametrize(
    ("target", "cause"),
    [("127.0.0.0/23", "at most 256"), ("127.0.0.9-2", "lower"), ("127.0.0.1-300", "300")],
)
def test_a_range_that_is_too_large_or_unsound_is_refused(target, cause):
    with pytest.raises(ValueError, match=cause):
        each_host(target)


def test_scan_goes_on_past_a_host_that_hangs_up_and_prints_what_probe_takes(capsys, monkeypatch):
    monkeypatch.setattr("gateway.commissioning.scan.PATIENT_S", 0.5)
    with (
        served(INVERTER, STORAGE) as battery,
        socket.create_server(("127.0.0.2", battery.port)) as rude,
    ):
        threading.Thread(target=lambda: rude.accept()[0].close(), daemon=True).start()
        scan_command.scan(f"127.0.0.1-2:{battery.port}", units="1")
        found, command = capsys.readouterr().out.splitlines()
        assert found.startswith(f"{battery.address}  battery, Acme X1")
        probe_command.probe(*shlex.split(command)[2:], seconds=0)
    assert "charge      50 %" in capsys.readouterr().out
