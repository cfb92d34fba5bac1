"""The installed command, against devices that share no code with it."""

import fcntl
import json
import math
import os
import signal

import psutil
import pytest
from pytest import approx

from tests.peers import wait_for
from tests.sites import dergate, droop_kw, write_site


def follows(meter, battery, hz):
    meter.show(hz)
    expected = approx(droop_kw(hz), abs=0.002)
    wait_for(lambda: battery.setpoint_kw == expected, 20, f"the answer to {hz} Hz")


@pytest.fixture
def site(tmp_path, meter, battery):
    return write_site(tmp_path, meter.address, battery.address)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_it_follows_the_droop_and_a_signal_releases(site, meter, battery, start_daemon, number):
    daemon = start_daemon(site)
    for hz in (49.95, 50.07, 50.3, 49.4):
        follows(meter, battery, hz)
    daemon.wait_alarms()
    (service,) = psutil.Process(daemon.process.pid).children()
    daemon.process.send_signal(number)
    assert daemon.process.wait(20) == 0
    assert battery.setpoint_kw == 0
    assert not service.is_running()
    codes = [line["code"] for line in daemon.log() if "code" in line]
    assert (codes[0], codes[-1]) == ("started", "stopped")


def test_a_lost_frequency_zeroes_the_response_and_status_says_why(
    site, meter, battery, start_daemon
):
    daemon = start_daemon(site)
    follows(meter, battery, 49.9)
    daemon.wait_alarms()
    assert "mall-1  DELIVERING" in dergate("status", site).stdout

    meter.show(math.nan)
    daemon.wait_alarms("frequency_implausible", "no_frequency")
    wait_for(lambda: battery.setpoint_kw == 0)
    follows(meter, battery, 49.9)

    meter.tamper = lambda _: None
    daemon.wait_alarms("frequency_stale", "no_frequency")
    wait_for(lambda: battery.setpoint_kw == 0)
    screen = dergate("status", site).stdout
    assert "NOT DELIVERING" in screen
    assert "no answer from" in " ".join(screen.split())
    status = json.loads(dergate("status", site, "--json").stdout)
    assert (status["state"], status["frequency_hz"]) == ("not_delivering", None)
    assert status["products"]["fcr_n"]["maintained_kw"] == 0


def test_it_starts_with_its_devices_absent_and_takes_them_when_they_come(
    site, meter, battery, start_daemon
):
    meter.stop()
    battery.stop()
    daemon = start_daemon(site)
    status = daemon.wait_alarms("frequency_absent", "no_frequency", "der_offline")
    assert "connection refused" in status["alarms"][0]["message"]
    wait_for(lambda: any(line.get("code") == "der_offline" for line in daemon.log()))
    meter.start()
    battery.start()
    follows(meter, battery, 49.8)
    daemon.wait_alarms()
    raised = [line["code"] for line in daemon.log() if line.get("kind") == "raised"]
    assert raised.count("der_offline") == 1


def test_it_fails_over_to_a_second_source_and_back(tmp_path, meter, battery, start_daemon):
    sources = {'["main"]': '["main", "bess"]\nreturn_after_s = 0.5'}
    site = write_site(tmp_path, meter.address, battery.address, change=sources)
    profile = tmp_path / "battery.toml"
    profile.write_text(profile.read_text() + (tmp_path / "meter.toml").read_text())
    battery.put(4, 70, "f", 49.95)
    start_daemon(site)
    follows(meter, battery, 49.9)
    meter.stop()
    wait_for(lambda: battery.setpoint_kw == approx(10, abs=0.002))
    meter.start()
    follows(meter, battery, 49.9)


def test_a_second_daemon_is_refused_and_disturbs_nothing(site, meter, battery, start_daemon):
    daemon = start_daemon(site)
    follows(meter, battery, 49.9)
    daemon.wait_alarms()
    second = dergate("run", site)
    assert second.returncode == 1
    assert "already running" in second.stderr
    assert (battery.accepted, battery.setpoint_kw) == (1, approx(20, abs=0.002))
    assert daemon.status()["pid"] == daemon.process.pid


def test_control_goes_on_beside_a_frozen_service_and_a_blocked_log(
    site, meter, battery, start_daemon
):
    unread, log = os.pipe()
    os.write(log, b"x" * fcntl.fcntl(log, fcntl.F_GETPIPE_SZ))
    daemon = start_daemon(site, stderr=log)
    daemon.wait_alarms()
    (service,) = psutil.Process(daemon.process.pid).children()
    service.suspend()
    follows(meter, battery, 49.8)
    assert daemon.stop() == 0
    assert battery.setpoint_kw == 0
    assert not service.is_running()
    os.close(unread)
    os.close(log)


def test_control_goes_on_with_a_corrupt_database(site, meter, battery, start_daemon):
    first = start_daemon(site)
    first.wait_alarms()
    first.stop()
    (database,) = (site.parent / "state").glob("*.db")
    database.write_bytes(b"not a database" * 1000)
    daemon = start_daemon(site)
    follows(meter, battery, 49.8)
    daemon.wait_status(lambda s: any("store" in a["code"] for a in s["alarms"]), "an alarm")


def test_status_works_from_a_folder_too_deep_for_a_socket_path(
    tmp_path, meter, battery, start_daemon
):
    site = write_site(tmp_path / ("deep" * 40), meter.address, battery.address)
    missing = dergate("status", site)
    assert missing.returncode == 1
    assert "not running" in missing.stderr
    assert start_daemon(site).wait_alarms()["site"] == "mall-1"


def test_a_battery_that_ignores_its_setpoint_is_not_delivering(site, meter, battery, start_daemon):
    battery.follows = False
    daemon = start_daemon(site)
    follows(meter, battery, 49.5)
    daemon.wait_alarms("der_not_following", "capacity_short")
    assert "NOT DELIVERING" in dergate("status", site).stdout
    assert battery.setpoint_kw == approx(60)


def test_a_stop_that_cannot_release_a_der_fails_and_names_it(site, meter, battery, start_daemon):
    daemon = start_daemon(site)
    follows(meter, battery, 49.9)
    battery.stop()
    daemon.process.terminate()
    assert daemon.process.wait(20) == 1  # Not 2, after which systemd would not restart it.
    (last,) = [line for line in daemon.log() if line.get("code") == "stopped"]
    assert "bess could not be released" in str(last)
