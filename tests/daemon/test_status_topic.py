"""The retained `status`, and alarms across a restart."""

import asyncio
import json
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import trustme

from gateway.config.site import load_site
from gateway.control.book.order import Order
from gateway.daemon.service.certificate_watch import CertificateWatch
from gateway.daemon.service.status_filter import StatusFilter
from gateway.daemon.service.status_publisher import StatusPublisher
from gateway.flexframe.records import Event, rfc3339
from gateway.store import resume
from gateway.uplink.mqtt.status import RetainedStatus, fitted
from tests.control.mixed import BATTERY, write_mixed
from tests.peers import Mosquitto, Subscriber, wait_for
from tests.published import check_against_schema
from tests.sites import dergate, write_site
from tests.store.recording import codes, event, recording, running, until

ALARM = {"code": "a", "subject": None, "message": "m", "since": "s", "remedy": "r", "cause": None}
QUIET = {
    "state": "idle",
    "alarms": [],
    "alarms_left_out": 0,
    "orders": [],
    "orders_running": 0,
    "orders_waiting": 0,
    "orders_left_out": 0,
    "resends_open": 0,
    "disk": {"writable": True, "stream": "s", "free_mb": 9, "unsent_samples": 0},
    "clock": {},
    "certificates": [],
}


def published_at(metered, change, seconds=3600):
    changes = StatusFilter(metered)
    return [now for now in range(seconds) if changes.is_due(QUIET | change(now), now)]


@pytest.mark.parametrize("metered", [False, True])
def test_it_goes_each_quarter_hour_and_at_once_on_a_change(metered):
    def change(now):
        disk = QUIET["disk"] | {"free_mb": now}
        return {"time": now, "disk": disk, "alarms": [ALARM] * (1000 <= now < 1003)}

    assert published_at(metered, change) == [0, 900, 1000, 1003, 1903, 2803]


def test_on_a_metered_link_busy_orders_cost_little_and_delay_no_alarm():
    def lease(now):
        orders = [{"id": "x", "source": "iec104", "end": now}]
        return {"orders": orders, "alarms": [ALARM | {"message": now}]}

    def activations(now):
        return {"orders": [{"id": now, "source": "mqtt"}], "alarms": [ALARM] * (now >= 500)}

    assert published_at(True, lease) == [0, 900, 1800, 2700]
    assert published_at(False, lease, 130) == [0, 60, 120]
    times = published_at(True, activations)
    assert 500 in times
    assert len(times) <= 1 + 10 + 1 + 4


def test_a_flapping_alarm_is_held_back_and_its_end_is_still_told():
    changes, told = StatusFilter(metered=True), []
    for now in range(1000):
        status = QUIET | {"alarms": [ALARM] * (now < 600 and now % 2)}
        told += [status] * changes.is_due(status, now)
    assert len(told) <= 1 + 10 + 4
    assert told[-1]["alarms"] == []


@pytest.mark.parametrize(("unsent", "is_told"), [(47, True), (5, False)])
def test_the_end_of_a_backlog_is_told_within_a_minute(unsent, is_told):
    changes = StatusFilter(metered=False)
    assert changes.is_due(QUIET | {"disk": QUIET["disk"] | {"unsent_samples": unsent}}, 0)
    assert changes.is_due(QUIET, 60) == is_told


@pytest.mark.parametrize("max_bytes", [1000, 4000, 10**6])
def test_it_fits_its_bound_and_counts_what_is_left_out(max_bytes):
    status = QUIET | {"alarms": [ALARM] * 900, "orders": [{"id": "é" * 20}] * 3000}
    payload = fitted(status, max_bytes)
    found = json.loads(payload)
    assert len(payload.encode()) <= min(max_bytes, 32_000)
    for name in ("alarms", "orders"):
        assert 0 < len(found[name]) == len(status[name]) - found[f"{name}_left_out"]


def test_a_stop_leaves_the_soonest_orders_and_only_the_alarm_that_is_still_true(tmp_path):
    site, topic = load_site(write_mixed(tmp_path, "", {"bess": BATTERY})), RetainedStatus()
    starts = {str(n): time.time() + 9000 - n for n in range(3000)}
    orders = {n: Order(n, "mqtt", "setpoint", 1, at, at + 1) for n, at in starts.items()}
    store = {"size_mb": 1.0, "stream": "s", "unsent_samples": 0}
    resends = SimpleNamespace(open={})
    publisher = StatusPublisher(
        SimpleNamespace(
            site=site,
            handler=SimpleNamespace(
                orders=orders, alarms=[], resends=resends, clock_is_wrong=False
            ),
            recorder=SimpleNamespace(status=lambda: store, alarms=[]),
            mqtt=SimpleNamespace(part=SimpleNamespace(status_topic=topic)),
            certificates=SimpleNamespace(part=None),
        )
    )
    for code in ("der_offline", "release_failed"):
        publisher.note(Event(time=rfc3339(0), kind="raised", code=code, subject="b", message="m"))
    publisher.note_stop()
    found = json.loads(topic.last_word(10**6))
    check_against_schema("status", found)
    assert (found["state"], [a["code"] for a in found["alarms"]]) == ("stopped", ["release_failed"])
    assert [order["id"] for order in found["orders"]] == [str(2999 - n) for n in range(100)]
    assert (found["orders_waiting"], found["orders_left_out"]) == (3000, 2900)
    at, steps = time.time() - 1000, {"power_kw": (10, 40, 25), "step_s": 900}
    orders["day"] = Order("day", "mqtt", "reserve", 1, at, at + 2700, product="fcr_n", **steps)
    publisher.note_stop()
    assert json.loads(topic.last_word(10**6))["orders"][0]["power_kw"] == 40


async def test_a_denied_status_is_tried_ever_more_slowly_also_on_new_connections(monkeypatch):
    monkeypatch.setattr("gateway.uplink.mqtt.status.RETRY_S", 0.02)
    topic, tries = RetainedStatus(), asyncio.Queue()

    async def deny(_):
        tries.put_nowait(time.monotonic())
        return False

    times = []
    for _ in range(4):
        topic.publish(QUIET)
        async with running(topic.send(deny, 9000)):
            times.append(await tries.get())
    assert times[3] - times[2] >= 0.079
    assert topic.last_word(9000) is None


async def test_a_certificate_raises_an_alarm_30_days_ahead_until_it_is_replaced(tmp_path):
    def issue(days):
        end = datetime.now(UTC).replace(microsecond=0) + timedelta(days=days)
        issued = trustme.CA().issue_cert("a.example", not_after=end)
        issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
        return [{"name": "mqtt.cert_file", "expires_at": rfc3339(end.timestamp())}]

    issue(99)
    tables = 'mqtt = { url = "mqtts://localhost", cert_file = "own.pem" }'
    site = load_site(write_mixed(tmp_path, tables, {"bess": BATTERY}))
    watch = CertificateWatch(site)
    async with running(watch.run()):
        for days, raised in (
            (29, ["certificate_expiring"]),
            (-1, ["certificate_expired"]),
            (31, []),
        ):
            expected = issue(days)
            watch.change_to(site)
            await until(lambda expected=expected: watch.status() == expected)
            assert codes(watch) == raised


@pytest.mark.parametrize(
    "statements",
    [["DELETE FROM events"], ["DROP TRIGGER note_alarm", "DROP TABLE raised"]],
    ids=["after retention", "from the release"],
)
async def test_the_alarms_left_raised_are_found(tmp_path, statements):
    told = "raised a", "raised b x", "raised b y", "cleared a", "cleared b y", "raised a", "info c"
    async with recording(tmp_path) as recorder:
        for n, words in enumerate(told, 1):
            fields = dict(zip(("kind", "code", "subject"), words.split(), strict=False))
            recorder.add("run", n, "event", event(n) | fields)
    with closing(sqlite3.connect(tmp_path / "history.db")) as db, db:
        for statement in statements:
            db.execute(statement)
    for _ in range(2):
        found = {(alarm.code, alarm.subject) for alarm in resume.raised_alarms(tmp_path)}
        assert found == {("a", None), ("b", "x")}
        async with recording(tmp_path):
            pass


def test_an_aggregator_follows_a_gateway_through_a_kill_and_a_stop(
    tmp_path, meter, battery, start_daemon
):
    def status(condition, what):
        return wait_for(lambda: [*filter(condition, peer.payloads("status")[-1:])], 30, what)[0]

    def raised():
        last = {each["code"]: each["kind"] for each in peer.records("events")}
        return {code for code, kind in last.items() if kind == "raised"}

    def send(**fields):
        fields["expires_at"] = rfc3339(time.time() + 60)
        peer.publish("dergate/mall-1/commands", json.dumps(fields))

    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as peer:
        extra = f'[mqtt]\nurl = "{broker.url}"\n[store]\ncommit_s = 1\n'
        site = write_site(tmp_path, meter.address, battery.address, extra)
        daemon = start_daemon(site)
        status(lambda s: s["state"] == "delivering", "delivery")
        start = rfc3339(time.time() + 3600)
        send(id="day", type="reserve", product="fcr_n", start=start, step_s=900, capacity_kw=[5, 6])
        assert status(lambda s: s["orders"], "the order")["orders"][0]["start"] == start
        assert dergate("lockout", site, "bess").returncode == 0
        status(lambda s: "locked_out" in [a["code"] for a in s["alarms"]], "the alarm")
        wait_for(lambda: "locked_out" in raised(), 30, "the event")
        daemon.process.kill()
        daemon.process.wait()
        wait_for(lambda: peer.payloads("online")[-1] is False, 30, "the service's end")
        assert peer.payloads("status")[-1]["state"] != "stopped"
        assert dergate("unlock", site, "bess").returncode == 0

        daemon = start_daemon(site)
        found = status(lambda s: s["state"] == "delivering" and not s["alarms"], "no alarm")
        assert [order["id"] for order in found["orders"]] == ["day"]
        wait_for(lambda: not raised(), 30, "every alarm to be cleared")
        first = peer.records("samples")[0]
        before = peer.records("samples").count(first)
        send(id="again", type="resend", from_seq=1, to_seq=1)
        wait_for(lambda: peer.records("samples").count(first) > before, 30, "the first sample")
        daemon.stop()
        with Subscriber(broker.port) as late:
            assert wait_for(lambda: late.payloads("status"), 30, "status")[0]["state"] == "stopped"
    for each in peer.payloads("status"):
        check_against_schema("status", each)
