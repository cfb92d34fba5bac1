import json
import re
import signal
import subprocess
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

from tests.peers import Subscriber, wait_for
from tests.sites import DERGATE, dergate


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_demo_reports_over_mqtt_and_leaves_no_process(number, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([DERGATE, "demo"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            page = next(line for line in demo.stdout if "page:" in line).split()[1]
            with build_opener(ProxyHandler({})).open(f"{page}status", timeout=20) as answer:
                assert json.load(answer)["site"] == "demo"
            port = next(found[1] for line in demo.stdout if (found := re.search(r"-p (\d+)", line)))
            with Subscriber(int(port)) as subscriber:
                wait_for(lambda: subscriber.payloads("live"), 20, "a live sample")
            family = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(number)
        assert demo.wait(20) == (0 if number == signal.SIGINT else -number)
    assert len(family) == 3  # Control, the service, and the shell of its lifeline.
    wait_for(lambda: all(map(ended, family)), 20, "the daemon to end")


def test_the_demo_plays_a_recording_to_its_end_in_plain_lines(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time;frequency\n0;49,7\n1;49,7\n2;49,7\n")
    done = dergate("demo", "--trace", trace)
    assert (done.returncode, done.stderr) == (0, "")
    assert "\x1b" not in done.stdout
    # 20 kW of FCR-N, and half of 60 kW of FCR-D.
    powers = re.findall(r"49\.700 Hz +setpoint +\+50\.0 kW +power +(\S+) kW", done.stdout)
    # Before any trim, the battery is 3 % and 0.4 kW short.
    assert float(powers[-1]) == pytest.approx(50, abs=2.5)


def test_the_status_command_that_the_demo_offers_works_outside_its_environment(tmp_path):
    bare = {"PATH": str(tmp_path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen([DERGATE, "demo"], stdout=subprocess.PIPE, text=True, env=bare) as demo:
        try:
            offered = next(line for line in demo.stdout if "status:" in line).partition(":")[2]
            asked = subprocess.run(offered, shell=True, capture_output=True, text=True, env=bare)
        finally:
            demo.terminate()
        demo.communicate(timeout=20)
    assert (asked.returncode, asked.stdout.split()[:1]) == (0, ["demo"])
