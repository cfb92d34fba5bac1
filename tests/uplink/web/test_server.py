"""The server on a real socket, with a status that the test supplies."""

import asyncio
import base64
import csv
import http.client
import json
import socket
import threading
from contextlib import asynccontextmanager

import pytest
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from gateway.config.site import load_site
from gateway.local_api.requests import RequestError
from gateway.uplink.web import data, exchange, routes, server
from tests.sites import write_site
from tests.store.recording import add_samples, codes, event, recording, running, sample, until

TOKEN = "0123456789abcdef:token"
ODD = 'a"b\\c\nd<é>'
STATUS = sample(0) | {
    "test": None,
    "alarms": [{"code": "order_unmet", "subject": ODD, "message": m} for m in "ab"],
    "orders": [],
    "missed_ticks": 3,
    "mqtt": None,
    "store": {"size_mb": 1.5, "unsent_samples": 0, "dropped": 0, "lost": 0},
}


class Client:
    def __init__(self, folder, table, change):
        self.status, self.asked = STATUS, 0
        site = load_site(write_site(folder, extra=f"[web]\n{table}\n", change=change)).settings
        self.server = server.WebServer(site.web, site, self._ask)

    async def _ask(self):
        self.asked += 1
        if self.status is None:
            raise RequestError("no answer")
        return self.status

    async def port(self):
        await until(lambda: self.server.status()["url"])
        return int(self.server.status()["url"].rstrip("/").rpartition(":")[2])

    async def get(self, path, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", await self.port(), timeout=20)

        def fetch():
            connection.request(method, path, headers=headers)
            with connection.getresponse() as response:
                return response.status, response.read().decode()

        return await asyncio.to_thread(fetch)

    async def json(self, path):
        status, body = await self.get(path)
        assert status == 200, body
        return json.loads(body)

    async def metrics(self):
        families = text_string_to_metric_families((await self.get("/metrics"))[1])
        return [(s.name, s.labels, s.value) for family in families for s in family.samples]


@asynccontextmanager
async def serving(folder, table="", port=0, change=None):
    client = Client(folder, f'listen = "127.0.0.1:{port}"\n{table}', change)
    async with running(client.server.run()):
        yield client


async def test_assets_are_the_site_and_its_ders_with_their_data_as_json_or_csv(tmp_path):
    async with recording(tmp_path / "state") as recorder:
        add_samples(recorder, 1, 30)
    period = f"from={sample(1)['time'].replace('Z', '+00:00')}&to={sample(61)['time']}&step=30"
    async with serving(tmp_path, change={"mall-1": "kesä"}) as client:
        listed = (await client.json("/assets/"))["assets"]
        assert [(a["ref"], a["kind"]) for a in listed] == [("kesä", "site"), ("bess", "battery")]
        assert (await client.json("/assets/bess/"))["live"]["soc_pct"] == 50.125
        rows = (await client.json(f"/assets/bess/data?{period}"))["rows"]
        assert [(r["samples"], r["soc_pct.mean"]) for r in rows] == [(30, 50.125), (0, None)]
        asked = "fields=products.fcr_n.sold_kw&stats=least&format=csv"
        _, text = await client.get(f"/assets/kes%C3%A4/data?{period}&{asked}")
        assert list(csv.reader(text.splitlines())) == [
            ["time", "samples", "products.fcr_n.sold_kw.least"],
            [sample(1)["time"], "30", "20.0"],
            [sample(31)["time"], "0", ""],
        ]


async def test_events_are_filtered_by_the_parameters(tmp_path):
    async with recording(tmp_path / "state") as recorder:
        for number, code in enumerate(["der_offline", "started", "der_faulted"], 1):
            recorder.add("a", number, "event", event(number) | {"code": code, "message": ODD})
    async with serving(tmp_path) as client:
        log = await client.json(f"/events?code=der_*&from={event(2)['time']}")
        assert [(each["code"], each["message"]) for each in log["events"]] == [("der_faulted", ODD)]
        for query in ("kind=alarm", "last=0", "last=%C2%B2", "from=x", "code=%00", "colour=red"):
            assert (await client.get(f"/events?{query}"))[0] == 400


async def test_a_der_with_the_sites_name_hides_neither(tmp_path):
    async with serving(tmp_path, change={"mall-1": "bess"}) as client:
        assert [a["ref"] for a in (await client.json("/assets"))["assets"]] == ["_bess", "bess"]


async def test_what_cannot_be_answered_is_refused_with_its_own_status(tmp_path):
    async with serving(tmp_path) as client:
        for path in ("/assets/pv/", "/assets/bess/x", "/../site.toml", "/%2e%2e/routes.py", "/%ff"):
            assert (await client.get(path))[0] == 404
        for method in ("POST", "PUT", "PATCH", "DELETE"):
            assert (await client.get("/assets/bess/", method))[0] == 405
        assert (await client.get("/assets/bess/data?from=90d"))[0] == 400
        assert (await client.get("/assets/bess/data"))[0] == 503
        assert (await client.get("/", Cookie="x" * 17_000))[0] == 431
        assert await client.get("/", "HEAD") == (200, "")


async def test_with_no_token_only_this_machines_own_names_are_answered(tmp_path):
    async with serving(tmp_path) as client:
        for host in ("localhost:9000", "LOCALHOST", "127.0.0.1:80", "[::1]:8080"):
            assert (await client.get("/status", Host=host))[0] == 200
        for host in ("rebound.example", "127.0.0.1.example:80", "localhost.example", "[", ""):
            assert (await client.get("/status", Host=host))[0] == 403


async def test_a_token_guards_every_path_and_reaches_no_log_or_answer(tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    async with serving(tmp_path, 'token_file = "token"') as client:
        for path in ("/", "/page.js", "/status", "/healthz", "/metrics", "/assets/bess/data", "/x"):
            assert (await client.get(path))[0] == 401
        for wrong in (f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", "Bearer", TOKEN, "Basic é="):
            assert (await client.get("/status", Authorization=wrong))[0] == 401
        assert client.asked == 0
        for right in (f"Bearer {TOKEN}", basic):
            assert (await client.get("/status", Authorization=right, Host="gw.example"))[0] == 200
        status, body = await client.get("/", Authorization=f"Bearer {TOKEN}\0")
        assert (status, TOKEN in body) == (400, False)
        client.status = {}
        with capture_logs() as logged, pytest.MonkeyPatch.context() as patch:
            patch.setattr(routes, "FRESH_S", 0)
            assert [(await client.get("/status", Authorization=basic))[0] for _ in "ab"] == [
                500
            ] * 2
        assert len(logged) == 1
        assert TOKEN not in str(logged)


async def test_prometheus_reads_the_metrics_and_learns_when_control_is_silent(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(routes, "FRESH_S", 0)
    site = {"site": "mall-1"}
    async with serving(tmp_path) as client:
        found = await client.metrics()
        assert ("dergate_frequency_hz", site, 49.95) in found
        assert ("dergate_missed_ticks_total", site, 3) in found
        assert ("dergate_state", site | {"state": "delivering"}, 1) in found
        assert ("dergate_der_soc_pct", site | {"der": "bess"}, 50.125) in found
        assert ("dergate_product_sold_kw", site | {"product": "fcr_n"}, 20) in found
        assert (
            found.count(("dergate_alarm", site | {"code": "order_unmet", "subject": ODD}, 1)) == 1
        )
        assert "dergate_power_kw" not in [name for name, *_ in found]
        assert await client.json("/healthz") == {"state": "delivering", "alarms": 2}
        client.status = None
        assert await client.metrics() == [("dergate_up", site, 0)]
        assert (await client.get("/healthz"))[0] == 503


async def test_many_readers_share_one_question_to_control(tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "FRESH_S", 60)
    async with serving(tmp_path) as client:
        await asyncio.gather(*(client.json("/status") for _ in range(20)))
        assert client.asked == 1


async def test_a_busy_port_or_a_missing_token_is_an_alarm_until_repaired(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.listener.RETRY_S", 0.02)
    with socket.create_server(("127.0.0.1", 0)) as other:
        async with serving(tmp_path, 'token_file = "token"', other.getsockname()[1]) as client:
            await until(lambda: "token's file" in str(client.server.alarms))
            (tmp_path / "token").write_text(TOKEN)
            await until(lambda: "already in use" in str(client.server.alarms))
            assert (codes(client.server), client.server.status()["url"]) == (["web_down"], None)
            other.close()
            assert (await client.get("/"))[0] == 401
            assert codes(client.server) == []


async def test_idle_connections_are_dropped_and_those_over_the_limit_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    async with serving(tmp_path) as client:
        port = await client.port()
        monkeypatch.setattr(exchange, "REQUEST_S", 0.3)
        with socket.create_connection(("127.0.0.1", port)) as idle:
            idle.sendall(b"GET / HT")
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"GET /healthz HTTP/1.0\r\n\r\n")
            assert (await reader.read()).startswith(b"HTTP/1.1 200")
            assert idle.recv(1, socket.MSG_DONTWAIT) == b""
            writer.close()


async def test_long_queries_hold_up_nothing_else_and_are_limited(tmp_path, monkeypatch):
    go_on, begun = threading.Event(), []

    def held(state_dir, query, paths, is_abandoned):
        begun.append(is_abandoned)
        return ([*range(len(query.columns))] for _ in [1] if go_on.wait(20))

    monkeypatch.setattr(data, "resample", held)
    monkeypatch.setattr(data, "MAX_QUERIES", 2)
    async with serving(tmp_path) as client:
        asked = [asyncio.create_task(client.get("/assets/bess/data")) for _ in range(3)]
        (refused,), waiting = await asyncio.wait(asked, return_when=asyncio.FIRST_COMPLETED)
        assert refused.result()[0] == 429
        assert (await client.get("/healthz"))[0] == 200
        go_on.set()
        assert [status for status, _ in await asyncio.gather(*waiting)] == [200, 200]
        go_on.clear()
        monkeypatch.setattr(data, "QUERY_S", 0.05)
        assert (await client.get("/assets/bess/data"))[0] == 503
        assert begun[-1]()
        go_on.set()
