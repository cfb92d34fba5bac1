"""The manual's picture of the pool's page: `dergate pool demo`, with more orders, in Chromium."""

import json
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from gateway.flexframe.records import rfc3339
from tests.chromium import Chromium

DEMO = "-m gateway pool demo --sites 4 --seconds 180"
ORDERS = (
    ("fcr-evening", "fcr", 40, 10, 900),
    ("peak", "balancing", [60, 30], 210, 300),
    ("refill", "balancing", -50, 600, 300),
)
"""Each has a market, its kW, the seconds until its start, and its length."""


def order_more(address: str, token: str) -> None:
    def post(kind: str, **record: object) -> None:
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        request = Request(f"{address}{kind}/", json.dumps(record).encode(), headers)
        build_opener(ProxyHandler({})).open(request).close()

    post("markets", ref="fcr", product="fcr_d_up", all_assets=True)
    for ref, market, kw, after_s, period_s in ORDERS:
        times = {"start": rfc3339(time.time() + after_s), "period_s": period_s}
        post("orders", ref=ref, market=market, status="accepted", quantity_kw=kw, **times)


def main(picture: str) -> None:
    command = [sys.executable, *DEMO.split()]
    # The browser starts first, since on a small machine that would starve the emulated meters.
    with Chromium() as browser, subprocess.Popen(command, stdout=subprocess.PIPE) as demo:
        assert demo.stdout
        lines = map(bytes.decode, demo.stdout)

        def last_word_after(text: str) -> str:
            return next(line for line in lines if text in line).split()[-1]

        try:
            address, token = last_word_after("page is at"), Path(last_word_after("token"))
            last_word_after("is ordered")
            order_more(address, token.read_text().strip())
            browser.open(address, (1040, 900))
            last_word_after("is cut")
            browser.wait(r"/\d\d s ago/.test(document.getElementById('sites').innerText)")
            browser.screenshot(Path(picture))
        finally:
            demo.terminate()


if __name__ == "__main__":
    main(sys.argv[1])
