import os
import re
import subprocess

from tests.peers import Subscriber, require, wait_for
from tests.sites import DERGATE, ROOT


def test_every_line_of_the_aggregators_page_works_against_the_demo(tmp_path):
    require("mosquitto_rr")
    page = (ROOT / "docs" / "aggregator.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S))
    sold, refused, ended = re.findall(r"^```json ack\n(.*)\n```", page, re.M)
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([DERGATE, "demo"], stdout=subprocess.PIPE, text=True, env=env) as demo:
        try:
            port = next(found[1] for line in demo.stdout if (found := re.search(r"-p (\d+)", line)))
            with Subscriber(int(port)) as subscriber:
                wait_for(lambda: any(f["status"]["online"] for f in subscriber.payloads("bess")))
            done = subprocess.run(
                ["sh", "-ec", script], env=env | {"PORT": port}, capture_output=True, text=True
            )
        finally:
            demo.terminate()
        demo.communicate(timeout=20)
    assert (done.returncode, done.stderr) == (0, "")
    online, frame, *acks, live, last = filter(None, done.stdout.splitlines())
    assert (online, acks, last) == ("true", [sold, sold, refused], ended)
    assert '"up_kw":20.0' in frame
    assert '"ffr":{"sold_kw":15.0' in live
