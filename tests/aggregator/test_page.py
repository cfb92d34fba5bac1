"""The pool's page: its figures from what sites say, and the page itself in Chromium."""

import contextlib
import json
import socket
import sys
import threading
import time

import pytest
import uvicorn
from starlette.testclient import TestClient

from aggregator.jobs.record import Dispatch, Share
from aggregator.page.routes import FILES
from aggregator.store.database import Database
from aggregator.store.registry import Registry
from benchmarks.pool_cases import frame
from gateway.flexframe.records import rfc3339
from tests.chromium import PHONE, Chromium
from tests.peers import wait_for

MARKUP = "<img src=x onerror=alert(1)>" + "W" * 40


class Scene:
    """A pool with no broker and no dispatcher, which is told what sites say and what is shared."""

    def __init__(self, make_pool, tmp_path, **settings):
        self.pool, self.api = make_pool(**settings)
        self._state_dir = tmp_path / "pool"

    def join(self, site, **limits):
        told = frame(site, "battery", -100, 100).model_dump(mode="json")
        told["type"]["name"] = "bess"
        told["active_power"] |= limits
        self.pool.fleet.hear(site, "frames/bess", json.dumps(told).encode())
        self.pool.fleet.hear(site, "online", b"true")

    def live(self, site, kw=0, wanted_kw=None, **fields):
        wanted_kw = kw if wanted_kw is None else wanted_kw
        sample = {"power_kw": kw, "setpoint_kw": wanted_kw, "baseline_kw": wanted_kw, "test": None}
        sample |= {"soc_pct": 62, "products": {}}
        sample["ders"] = {"bess": {"power_kw": kw, "setpoint_kw": wanted_kw}}
        self.pool.fleet.hear(site, "live", json.dumps(sample | fields).encode())

    def alarm(self, site, code, message):
        status = {"alarms": [{"code": code, "message": message, "remedy": "Check it."}]}
        self.pool.fleet.hear(site, "status", json.dumps(status).encode())

    def order(self, ref, shares_kw, product="power", replaced=(), **terms):
        """It began a minute ago, and its record says that it is met."""
        start_s, der = time.time() - 60, "bess" if product == "power" else None
        self.api.post("/markets/", json={"ref": product, "product": product, "all_assets": True})
        terms = {"quantity_kw": sum(shares_kw.values()), "start": rfc3339(start_s)} | terms
        terms |= {"ref": ref, "market": product, "status": "accepted", "period_s": 900}
        assert self.api.post("/orders/", json=terms).is_success
        shares = [
            Share(site=site, der=der, start_s=start_s, end_s=start_s + 900, amounts=[kw])
            for site, kw in shares_kw.items()
        ]
        for share in shares:
            if share.site in replaced:
                share.end_s, share.told_until_s = start_s + 50, start_s + 110
        with Registry.opened(Database(self._state_dir), writes=True) as registry:
            registry.note_dispatch(ref, Dispatch(state="met", shares=shares).model_dump_json())

    def shown(self, **query):
        self.pool.overview.look(time.monotonic(), time.time())
        return self.api.get("/page/overview", params=query).json()


@pytest.fixture
def scene(make_pool, tmp_path):
    return Scene(make_pool, tmp_path)


@pytest.fixture
def clock(monkeypatch):
    """The monotonic clock of the fleet and the page, which moves only when it is told to."""

    class Clock:
        now, time = time.monotonic(), time.time

        @classmethod
        def monotonic(cls):
            return cls.now

    for module in ("aggregator.fleet", "aggregator.page.routes", __name__):
        monkeypatch.setattr(sys.modules[module], "time", Clock)
    return Clock


def test_a_derated_site_is_the_first_of_a_thousand_in_a_small_answer(scene, clock):
    names = [f"site-{n:04}" for n in range(1000)]
    for name in names:
        scene.join(name)
        scene.live(name, 100)
    for name in names[:30]:
        scene.pool.fleet.hear(name, "online", b"false")
    scene.order("o1", dict.fromkeys(names[30:], 100))
    assert scene.shown()["orders"][0]["state"] == "met"

    clock.now += 1
    scene.live("site-0777", 40, wanted_kw=100)
    shown = scene.shown()
    first = shown["sites"][0]
    assert (first["site"], first["state"], first["lacking_kw"]) == ("site-0777", "reduced", 60)
    assert shown["site_states"] == {"reduced": 1, "offline": 30, "delivering": 969}
    assert shown["history"][-1]["power"] == [97_000, 96_940, 0]
    assert len(json.dumps(shown)) < 4000
    assert [each["site"] for each in scene.shown(find="E-0123")["sites"]] == ["site-0123"]
    assert scene.shown(state="offline")["sites_left_out"] == 20


def test_a_silent_site_counts_as_unknown_and_its_order_is_not_met(scene, clock):
    for name in "ab":
        scene.join(name)
        scene.live(name, 60)
    scene.order("o1", {"a": 60, "b": 60})
    clock.now += 5
    scene.live("a", 60)
    shown = scene.shown()
    assert [(s["site"], s["state"], s["contact_s"]) for s in shown["sites"]] == [
        ("b", "silent", 5),
        ("a", "delivering", 0),
    ]
    assert (shown["history"][-1]["power"], shown["order_states"]) == ([120, 60, 60], {"unknown": 1})
    clock.now += 5
    assert scene.api.get("/page/overview").status_code == 503
    assert scene.shown()["history"][-1]["power"] == [120, None, 120]


def test_a_replaced_site_counts_for_as_long_as_its_lease_may_run(scene, clock):
    for name in "ab":
        scene.join(name)
    scene.live("a", 60)
    scene.order("o1", {"a": 60, "b": 60}, replaced=["b"], quantity_kw=60)
    assert scene.shown()["history"][-1]["power"] == [60, 60, 60]
    scene.live("b", 60)
    shown = scene.shown()
    assert (shown["history"][-1]["power"], shown["order_states"]) == ([60, 120, 0], {"off": 1})


def test_orders_on_one_battery_share_its_power(scene):
    scene.join("a")
    scene.live("a", 40, wanted_kw=80)
    scene.order("o1", {"a": 60})
    scene.order("o2", {"a": 20})
    assert {o["ref"]: o["delivered_kw"] for o in scene.shown()["orders"]} == {"o1": 30, "o2": 10}


def test_a_metered_site_is_silent_only_once_its_minute_is_overdue(scene, clock):
    scene.join("a")
    scene.live("a")
    clock.now += 60
    scene.live("a")
    for after_s, state in (59, "idle"), (32, "silent"):
        clock.now += after_s
        assert scene.shown()["site_states"] == {state: 1}


def test_two_orders_of_one_reserve_share_what_the_site_maintains(scene):
    scene.join("a")
    scene.live("a", products={"fcr_n": {"sold_kw": 80, "maintained_kw": 40}})
    scene.order("o1", {"a": 60}, "fcr_n")
    scene.order("o2", {"a": 20}, "fcr_n")
    shown = scene.shown()
    assert {o["ref"]: (o["state"], o["delivered_kw"]) for o in shown["orders"]} == {
        "o1": ("off", 30),
        "o2": ("off", 10),
    }
    assert shown["history"][-1]["reserves"] == [80, 40, 0]


def test_an_idle_site_shows_its_derating_and_nonsense_is_unknown(scene):
    scene.join("a", max_discharge_kw=40)
    scene.live("a")
    for n, junk in enumerate([b"{", b"[]", b'{"products": {"fcr_n": 1}, "alarms": [1]}']):
        scene.join(f"junk-{n}")
        for leaf in ("live", "status"):
            scene.pool.fleet.hear(f"junk-{n}", leaf, junk)
    shown = scene.shown()
    assert shown["site_states"] == {"derated": 1, "unknown": 3}
    assert shown["sites"][0]["limits"] == [
        {"der": "bess", "way": "discharge", "kw": 40, "rated_kw": 100}
    ]


def test_from_afar_the_files_need_no_token_and_the_figures_do(scene):
    stranger = TestClient(scene.pool.app, "http://pool.example")
    assert {stranger.get(path).status_code for path in FILES} == {200}
    assert "frame-ancestors 'none'" in stranger.get("/").headers["content-security-policy"]
    assert stranger.get("/page/overview").status_code == 401


@contextlib.contextmanager
def serving(scene, says):
    """On loopback, whatever the pool's file says. Meanwhile the sites repeat `says`."""
    stop = threading.Event()
    server = uvicorn.Server(uvicorn.Config(scene.pool.app, log_config=None, lifespan="off"))

    def repeat():
        while not stop.wait(0.2):
            for site, sample in list(says.items()):
                scene.live(site, *sample)
            scene.pool.overview.look(time.monotonic(), time.time())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threads = [threading.Thread(target=f) for f in (repeat, lambda: server.run([listener]))]
        for thread in threads:
            thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            stop.set()
            server.should_exit = True
            for thread in threads:
                thread.join()


def submit(browser, form, **values):
    browser.wait(f"!document.querySelector('#{form} button').disabled")
    browser.value(f"""{{const form = document.getElementById('{form}');
        for (const [name, text] of Object.entries({json.dumps(values)})) form[name].value = text;
        form.querySelector('button').click()}}""")


def click(browser, selector):
    browser.wait(f"document.querySelector({json.dumps(selector)}) != null")
    browser.value(f"document.querySelector({json.dumps(selector)}).click()")


def test_an_operator_watches_and_orders_in_a_browser(make_pool, tmp_path, monkeypatch):
    (tmp_path / "pool").mkdir()
    (tmp_path / "pool" / "token").write_text(token := "0123456789abcdef-token")
    web = {"listen": "0.0.0.0:8090", "token_file": str(tmp_path / "pool" / "token")}
    scene, says = Scene(make_pool, tmp_path, web=web), {"a": [100], "b": [100]}
    faults = {"database": None}
    monkeypatch.setattr(type(scene.pool.link), "is_connected", True)
    monkeypatch.setattr(scene.pool.health, "faults", lambda: faults)
    for name in says:
        scene.join(name)
    scene.order("o1", {"a": 100, "b": 100}, name=MARKUP)
    with Chromium() as browser:
        with serving(scene, says) as address:
            browser.open(address)
            browser.wait_text("#state", "This pool needs its token")
            submit(browser, "login", token="wrong")
            browser.wait_text("#state", "That is not this pool's token")
            submit(browser, "login", token=token)
            browser.wait_text("#state", "Every running order is met")
            assert browser.text("#delivered") == "+200.0 kW"
            assert MARKUP in browser.text("#orders")
            assert browser.value("document.querySelectorAll('#timeline rect.good').length") == 1

            scene.alarm("b", "der_derated", MARKUP)
            says["b"] = [40, 100]
            browser.wait_text("#state", "Not delivering what is ordered")
            browser.wait_text(
                "#sites tr:nth-child(2)", "b\treduced 60.0 kW off\tnow\t+100.0\t+40.0"
            )
            assert (browser.text("#delivered"), browser.text("#error")) == (
                "+140.0 kW",
                "error −60.0 kW",  # noqa: RUF001
            )
            assert MARKUP in browser.text("#sites")
            assert browser.value("document.images.length") == 0
            browser.resize(PHONE)
            browser.wait(f"document.documentElement.scrollWidth == {PHONE[0]}")

            click(browser, "#place")
            submit(browser, "order", ref="o2", quantity="10,5")
            browser.wait_text("#refusal", "with no comma")
            submit(browser, "order", quantity="10.5; -20", minutes="30")
            click(browser, "[data-action=change][data-ref=o2]")
            placed = scene.api.get("/orders/o2/").json()
            assert (placed["quantity_kw"], placed["period_s"]) == ([10.5, -20], 1800)
            submit(browser, "order", quantity="25")
            browser.wait_text("#orders", "+25.0")
            click(browser, "[data-action=cancel][data-ref=o2]")
            submit(browser, "order")
            wait_for(lambda: scene.api.get("/orders/o2/").json()["status"] == "cancelled", 30, "it")
            click(browser, "[data-action=report][data-ref=o1]")
            browser.wait("frames[0].document.body?.innerText.includes('order o1')")
            scene.pool.activator.read_orders()
            scene.pool.activator.step()
            scene.api.post("/activations/", json={"product": "afrr", "power_kw": 70})
            browser.wait_text("#activations", "It requests 70.0 kW more than the sites can give")
            assert browser.text("#requested") == "+270.0 kW"
            faults["database"] = "the disk is full"
            browser.wait_text("#state", "Its database: the disk is full")

            assert all("401" in error for error in browser.errors)
            assert all(each.startswith((address, "about:", "data:")) for each in browser.requests)
            assert token not in "".join(browser.requests)
        browser.wait_text("#state", "The pool does not answer")
        assert "may no longer be true" in browser.text("#state")
