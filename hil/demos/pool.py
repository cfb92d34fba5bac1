"""Real daemons on emulated sites, a broker and the real pool. One link is cut for a while."""

import asyncio
import contextlib
import http.client
import json
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.config.site import load_site
from gateway.flexframe.records import rfc3339
from hil.bench import Bench
from hil.daemon import running_daemon
from hil.demos.broker import embedded_broker
from hil.demos.link import Link, link_to

PROFILES = Path(__file__).parents[1] / "profiles"
HOST, MEASURE_S, NOTICE_S = "127.0.0.1", 0.05, 3.0
SHARE = 0.55
"""Of the pool's upward flexibility without its largest site, this much is requested."""

_SITE = """
site.id = "site-{n}"
connection = {{ control_area = "FI", grid_location = "feeder-{feeder}/node-{n}" }}
frequency.sources = ["main"]
mqtt = {{ url = "mqtt://{host}:{broker}", protocol = "3.1.1" }}
meters.main = {{ profile = "{profiles}/meter.toml", address = "{at}1", poll_hz = 5 }}
[ders.bess]
kind = "battery"
profile = "{profiles}/battery.toml"
address = "{at}2"
min_kw = -{kw}
max_kw = {kw}
capacity_kwh = {kwh}
publish_costs = true
up_cost_per_kwh = {cost}
"""
_PV = """[ders.roof]
kind = "pv"
profile = "{profiles}/pv.toml"
address = "{at}3"
max_kw = 50
model.available_kw = 35
"""
_HEATER = """[ders.heater]
kind = "load"
profile = "{profiles}/relay.toml"
address = "{at}3"
min_kw = -8
"""
_POOL = """
pool.state_dir = "pool"
mqtt = {{ url = "mqtt://{host}:{broker}", protocol = "3.1.1" }}
web.listen = "{host}:{api}"
"""


class DemoError(Exception):
    pass


@dataclass(slots=True)
class _Site:
    path: Path
    bench: Bench
    link: Link

    @property
    def power_kw(self) -> float:
        return sum(self.bench.power_kw().values())


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


class _Api:
    def __init__(self, port: int, token: Path) -> None:
        self.port, self._token = port, token

    async def __call__(self, path: str, body: object = None) -> Any:
        return await asyncio.to_thread(self._ask, path, body)

    def _ask(self, path: str, body: object) -> Any:
        headers = {"Authorization": f"Bearer {self._token.read_text().strip()}"} if body else {}
        with contextlib.closing(http.client.HTTPConnection(HOST, self.port, timeout=30)) as link:
            headers["Content-Type"] = "application/json"
            link.request(
                "POST" if body else "GET", path, json.dumps(body) if body else None, headers
            )
            answer = link.getresponse()
            found = json.load(answer)
        if answer.status >= 400:
            raise DemoError(f"the pool answered {path} with {found}")
        return found

    async def until(self, path: str, is_ready: Callable[[Any], bool], seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with contextlib.suppress(ConnectionError):
                if is_ready(found := await self(path)):
                    return found
            await asyncio.sleep(0.2)
        return None


async def run(count: int, seconds: float, say: Callable[[str], None]) -> dict[str, Any]:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dergate-pool-")))
        broker = await stack.enter_async_context(embedded_broker())
        api_port, *ports = _free_ports(count + 1)
        sites = [await _site(stack, folder, n, port, broker) for n, port in enumerate(ports, 1)]
        (folder / "pool.toml").write_text(_POOL.format(host=HOST, broker=broker, api=api_port))
        await stack.enter_async_context(
            running_daemon(folder / "pool.toml", folder / "log", "pool")
        )
        for site in sites:
            await stack.enter_async_context(running_daemon(site.path, site.path.with_name("log")))
        api = _Api(api_port, token := folder / "pool" / "token")
        say(f"starting {count} sites; the pool's page is at http://{HOST}:{api_port}/")
        say(f"to place or change an order there, use the token in {token}")
        ders = sum(len(site.bench.plants) for site in sites)
        free = await api.until("/flexibility", lambda f: f["pool"]["ders"] == ders, 60 + 5 * count)
        if free is None:
            raise DemoError(f"the sites did not come up:\n{(folder / 'log').read_text()}")
        largest_kw = max(each["up_kw"] for each in free["connection_points"].values())
        request_kw = round(SHARE * (free["pool"]["up_kw"] - largest_kw))
        await api("/markets/", {"ref": "balancing", "all_assets": True})
        start_s = time.time() + NOTICE_S
        terms = {"quantity_kw": request_kw, "start": rfc3339(start_s), "period_s": seconds}
        await api("/orders/", {"ref": "demo", "market": "balancing", "status": "accepted", **terms})
        say(f"{request_kw} kW is ordered for {seconds:g} s")
        async with asyncio.TaskGroup() as group:
            measuring = group.create_task(_mean_error_kw(sites, request_kw, start_s, seconds, say))
            away = await _cut_one_off(sites, api, start_s, seconds, say)
        await api.until("/status", lambda status: status["sites_online"] == count, 30)
        status = await api("/status")
    return {
        "sites": count,
        "sites_online": status["sites_online"],
        "requested_kw": request_kw,
        "delivered_pct": round(100 - 100 * measuring.result() / request_kw, 2),
        "site_taken_away": away,
        "samples_stored": status["samples_stored"],
    }


async def _site(
    stack: contextlib.AsyncExitStack, folder: Path, n: int, port: int, broker: int
) -> _Site:
    path, kw = folder / f"site-{n}" / "site.toml", 30 + 10 * (n % 3)
    path.parent.mkdir()
    text = _SITE + (_PV if n % 2 else _HEATER)
    link = await stack.enter_async_context(link_to(HOST, broker))
    facts = {"host": HOST, "broker": link.port, "profiles": PROFILES, "feeder": n % 2 + 1}
    at = f"modbus-tcp://{HOST}:{port}?unit="
    path.write_text(text.format(n=n, at=at, kw=kw, kwh=2 * kw, cost=0.04 + n / 1000, **facts))
    bench = await stack.enter_async_context(Bench(load_site(path)).running())
    return _Site(path, bench, link)


async def _mean_error_kw(
    sites: list[_Site],
    request_kw: float,
    start_s: float,
    seconds: float,
    say: Callable[[str], None],
) -> float:
    """From the plants themselves, against what they made before the order."""
    before_kw = sum(site.power_kw for site in sites)
    await asyncio.sleep(start_s - time.time())
    error_kws, at_s, said = 0.0, start_s, -1
    while at_s < start_s + seconds:
        await asyncio.sleep(MEASURE_S)
        now_s, given_kw = time.time(), sum(site.power_kw for site in sites) - before_kw
        error_kws += abs(given_kw - request_kw) * (min(now_s, start_s + seconds) - at_s)
        at_s = now_s
        if said < (said := int(now_s - start_s)) and said < seconds:
            say(f"{said:3} s  requested {request_kw:6.1f} kW  given {given_kw:6.1f} kW")
    return error_kws / seconds


async def _cut_one_off(
    sites: list[_Site], api: _Api, start_s: float, seconds: float, say: Callable[[str], None]
) -> str | None:
    """The site with the largest share, from a quarter of the time until two thirds."""
    await asyncio.sleep(start_s + seconds / 4 - time.time())
    shares_kw: dict[str, float] = {}
    for share in (await api("/orders/demo/dispatch"))["shares"]:
        if share["end_s"] > time.time():
            shares_kw[share["site"]] = shares_kw.get(share["site"], 0.0) + share["amounts"][0]
    if (name := max(shares_kw, key=shares_kw.__getitem__, default=None)) is None:
        return None
    site = next(each for each in sites if each.path.parent.name == name)
    say(f"the link of {name}, which gives {shares_kw[name]:.0f} kW, is cut")
    site.link.is_up.clear()
    await asyncio.sleep(start_s + 2 * seconds / 3 - time.time())
    say(f"the link of {name} is back")
    site.link.is_up.set()
    return name
