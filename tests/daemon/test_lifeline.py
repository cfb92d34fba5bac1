"""The service has a moment to finish when control is killed, and no more."""

import threading

from gateway.daemon.lifeline import after_predecessor
from tests.peers import Mosquitto, Subscriber, wait_for
from tests.sites import dergate, write_site


def test_a_kill_of_control_loses_no_sample_and_leaves_no_false_status(
    tmp_path, meter, battery, start_daemon
):
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as aggregator:
        site = write_site(tmp_path, meter.address, battery.address, f'[mqtt]\nurl = "{broker.url}"')
        daemon = start_daemon(site)
        wait_for(lambda: aggregator.payloads("status"), 30, "a status")
        held = daemon.wait_status(lambda s: s["store"]["pending"] > 1, "samples in memory")
        daemon.process.kill()
        wait_for(lambda: aggregator.payloads("online")[-1] is False, 10, "the farewell")
        assert aggregator.payloads("status")[-1]["state"] == "unknown"
    with after_predecessor(tmp_path / "state"):
        assert dergate("export", site, "--out", tmp_path / "out.csv").returncode == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()[1:]) >= held["seq"]


def test_a_service_waits_for_its_predecessor(tmp_path):
    has_begun = threading.Event()

    def succeed():
        with after_predecessor(tmp_path):
            has_begun.set()

    with after_predecessor(tmp_path):
        (successor := threading.Thread(target=succeed)).start()
        assert not has_begun.wait(0.1)
    successor.join()
    assert has_begun.is_set()
