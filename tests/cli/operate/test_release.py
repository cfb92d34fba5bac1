import pytest

from tests.peers import wait_for
from tests.sites import dergate, write_site

MODE = """
[points.mode]
table = "holding"
address = 110
type = "uint16"

[control]
take_over = [{ point = "mode", value = 3 }]
release = [{ point = "mode", restore = true }]
"""


@pytest.mark.parametrize("max_kw", ["max_kw = 100", "max_kw = half edited"])
def test_release_undoes_what_a_killed_daemon_left(tmp_path, meter, battery, start_daemon, max_kw):
    site, profile = write_site(tmp_path, meter.address, battery.address), tmp_path / "battery.toml"
    profile.write_text(profile.read_text() + MODE)
    battery.put(3, 110, "H", 7)
    meter.show(49.5)
    daemon = start_daemon(site)
    wait_for(lambda: battery.setpoint_kw == 60 and battery.tables[3][110] == 3, 20, "the take-over")
    daemon.wait_alarms()
    assert "dergate lockout" in dergate("release", site).stderr
    daemon.process.kill()
    daemon.process.wait()
    site.write_text(site.read_text().replace("max_kw = 100", max_kw))
    assert dergate("release", site).stdout == "bess is released\n"
    assert (battery.setpoint_kw, battery.tables[3][110]) == (0, 7)
    battery.put(3, 110, "H", 8)
    assert "bess is not under the gateway's control" in dergate("release", site).stdout
    assert battery.tables[3][110] == 8
    battery.put(3, 110, "H", 3)
    assert "no record says that the gateway held bess" in dergate("release", site).stderr
    battery.stop()
    done = dergate("release", site)
    assert (done.returncode, "bess could not be released" in done.stderr) == (1, True)
