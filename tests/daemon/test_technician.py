"""What a technician sees of a real daemon."""

import json
import os
import signal
import socket

from tests.cli.in_process import dergate
from tests.peers import wait_for
from tests.sites import write_site


def starts(status):
    return {alarm["code"]: alarm["since"] for alarm in status["alarms"] if not alarm["cause"]}


def test_alarms_keep_their_start_through_a_new_service_and_a_reload(
    tmp_path, meter, battery, start_daemon
):
    def answer(*arguments):
        return json.loads(dergate(arguments[0], site, "--json", *arguments[1:]).stdout)

    def history():
        return [(e["kind"], e["code"]) for e in answer("events", "--code", "web*,rel*")["events"]]

    with socket.create_server(("127.0.0.1", 0)) as busy:
        web = f'[web]\nlisten = "127.0.0.1:{busy.getsockname()[1]}"\n'
        site = write_site(tmp_path, meter.address, battery.address, web)
        daemon, sound = start_daemon(site), site.read_text()
        daemon.wait_alarms("web_down")
        assert dergate("set", site, "bess", "--kw", 3).returncode == 0
        listed = answer("orders")
        assert [(o["source"], o["state"], o["power_kw"]) for o in listed["orders"]] == [
            ("local", "running", 3)
        ]
        assert (listed["live"], len(listed["standing"])) == (True, 3)
        assert dergate("lockout", site).returncode == 0
        site.write_text(sound + "[broken")
        daemon.process.send_signal(signal.SIGHUP)
        causes = {"web_down", "locked_out", "reload_refused"}
        before = daemon.wait_status(lambda status: starts(status).keys() == causes, "three causes")

        os.kill(before["service_pid"], signal.SIGKILL)
        after = daemon.wait_status(
            lambda s: s["service_pid"] != before["service_pid"] and starts(s).keys() == causes,
            "a new service",
        )
        assert starts(after) == starts(before)
        site.write_text(sound)
        assert dergate("reload", site).returncode == 0
        after = daemon.wait_alarms("web_down", "locked_out", "capacity_short")
        assert starts(after).items() < starts(before).items()
        wait_for(lambda: ("info", "reloaded") in history(), 20, "the reload to be stored")
    assert history()[:3] == [
        ("raised", "web_down"),
        ("raised", "reload_refused"),
        ("info", "reloaded"),
    ]
    assert ("cleared", "web_down") not in history()


def test_a_der_is_stopped_by_its_new_name_before_the_reload(tmp_path, meter, battery, start_daemon):
    def raised():
        alarms = json.loads(dergate("status", site, "--json").stdout)["alarms"]
        return {(a["code"], a["subject"]) for a in alarms if a["code"].startswith("lock")}

    site = write_site(tmp_path, meter.address, battery.address)
    daemon, sound = start_daemon(site), site.read_text()
    daemon.wait_alarms()
    renamed = sound.replace("ders.bess", "ders.b2")
    moved = renamed.replace(battery.address, meter.address)
    for text in (renamed, renamed + "[broken", moved):
        site.write_text(text)
        assert dergate("lockout", site, "b2").returncode == 0
        assert ("locked_out", "bess") in raised()
        assert dergate("unlock", site, *["b2"] * (text == renamed)).returncode == 0
        assert not raised()

    (tmp_path / "state/lockout/gone").touch()
    daemon.wait_alarms("lockout_unmatched")
    site.unlink()
    assert dergate("unlock", site).returncode == 0
    assert not raised()
