import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from gateway.cli.operate.lockout import lockout
from gateway.cli.operate.reload import reload
from gateway.cli.operate.set import set as set_power
from gateway.cli.operate.unlock import unlock
from gateway.cli.outcome import CommandError
from gateway.state import lockouts
from tests.modbus_peer import Battery
from tests.peers import wait_for
from tests.sites import dergate, write_site


def reaches(battery, kw):
    wait_for(lambda: battery.setpoint_kw == approx(kw, abs=0.01), 20, f"{kw} kW")


def test_a_lock_out_releases_and_outlasts_a_restart(tmp_path, meter, battery, start_daemon):
    site = write_site(tmp_path, meter.address, battery.address)
    meter.show(49.9)
    daemon = start_daemon(site)
    reaches(battery, 20)
    assert "released" in dergate("lockout", site, "bess").stdout
    assert battery.setpoint_kw == 0
    writes = len(battery.writes)
    daemon.stop()
    daemon = start_daemon(site)
    daemon.wait_alarms("locked_out", "capacity_short")
    assert "locked out" in dergate("set", site, "--kw", 5).stderr
    assert len(battery.writes) == writes
    assert dergate("unlock", site).returncode == 0
    reaches(battery, 20)


def test_a_local_setpoint_holds_until_it_is_ended(tmp_path, meter, battery, start_daemon):
    site = write_site(tmp_path, meter.address, battery.address)
    assert (
        dergate("set", site, "--kw", 5).returncode,
        dergate("lockout", site, "x").returncode,
    ) == (1, 2)
    meter.show(49.9)
    daemon = start_daemon(site)
    daemon.wait_alarms()
    assert dergate("set", site, "--kw", "nan").returncode == 1
    assert dergate("set", site, "--kw", -35, "--seconds", 600).returncode == 0
    reaches(battery, -35)
    text = site.read_text()
    site.write_text(text.replace("ders.bess", "ders.renamed"))
    with pytest.raises(CommandError, match="under a local setpoint"):
        reload(site)
    site.write_text(text)
    dergate("unlock", site, "bess")
    reaches(battery, 20)

    lockout(site, "bess")
    writes = len(battery.writes)
    site.write_text(text.replace("ders.bess", "ders.renamed"))
    reload(site)
    daemon.wait_status(lambda s: s["ders"]["renamed"]["power_kw"] is not None, "a reading")
    daemon.wait_alarms("locked_out", "capacity_short")
    assert len(battery.writes) == writes
    unlock(site, "renamed")
    reaches(battery, 20)


def test_a_release_that_fails_is_reported(tmp_path, meter, start_daemon):
    with Battery() as battery:
        site = write_site(tmp_path, meter.address, battery.address)
        meter.show(49.9)
        daemon = start_daemon(site)
        reaches(battery, 20)
        battery.refuses_writes = True
        done = dergate("lockout", site)
        assert (done.returncode, "could not be released" in done.stderr) == (1, True)
        battery.refuses_writes = False
        reaches(battery, 0)
        daemon.wait_alarms("locked_out", "capacity_short")


def test_with_no_daemon_a_lock_out_undoes_what_a_crash_left(tmp_path, meter, battery, start_daemon):
    site = write_site(tmp_path, meter.address, battery.address)
    meter.show(49.9)
    daemon = start_daemon(site)
    daemon.wait_alarms()
    assert dergate("set", site, "--kw", -35, "--seconds", 600).returncode == 0
    reaches(battery, -35)
    daemon.process.kill()
    daemon.process.wait()
    battery.refuses_writes = True
    assert "may hold power" in dergate("lockout", site).stderr
    daemon = start_daemon(site)
    daemon.wait_status(lambda status: status["alarms"], "the start")
    assert "may hold power" in dergate("lockout", site).stderr
    battery.refuses_writes = False
    reaches(battery, 0)
    daemon.stop()
    writes = len(battery.writes)
    assert "left alone" in dergate("release", site).stdout
    assert len(battery.writes) == writes
    assert dergate("unlock", site).returncode == 0
    start_daemon(site)
    reaches(battery, 20)
    site.write_text(site.read_text().replace("ders.bess", "ders.renamed"))
    assert (dergate("lockout", site).returncode, battery.setpoint_kw) == (0, 0)


def is_alive(pid):
    try:
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_a_site_can_be_stopped_with_no_file_and_a_hung_service(
    tmp_path, meter, battery, start_daemon
):
    site = write_site(tmp_path, meter.address, battery.address)
    text = site.read_text()
    meter.show(49.9)
    daemon = start_daemon(site)
    service_pid = daemon.wait_status(lambda status: status["ders"], "the start")["service_pid"]
    site.unlink()
    set_power(site, 7)
    reaches(battery, 7)
    lockout(site, "bess")
    assert battery.setpoint_kw == 0
    site.write_text(re.sub(r"state_dir.*", "", text).replace("[site]", '[site]\nstate_dir = "new"'))
    unlock(site)
    reaches(battery, 20)

    os.kill(service_pid, signal.SIGSTOP)
    lockouts.lock(tmp_path / "state", None)
    reaches(battery, 0)
    daemon.process.kill()
    wait_for(lambda: not is_alive(service_pid), 10, "the service's end")


def test_a_service_whose_control_has_already_ended_does_not_start():
    command = [sys.executable, "-m", "gateway.daemon.service", "0"]
    done = subprocess.run(command, input=b"", capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (1, b"")
