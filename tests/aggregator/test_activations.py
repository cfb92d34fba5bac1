"""The signal's route, from stored orders and sites' messages to the commands that are sent."""

import json
import time

import pytest
from pytest import approx

from aggregator.jobs.record import Dispatch, Share
from aggregator.link.broker_link import Sent
from aggregator.store.database import Database
from aggregator.store.registry import Registry
from benchmarks.pool_cases import frame
from gateway.flexframe.commands import Ack
from gateway.flexframe.records import rfc3339


class Held:
    """A pool that is stepped by hand. An order holds 60 kW of aFRR up at `a`, and 40 at `b`."""

    def __init__(self, pool, api, database):
        self.pool, self.api, self.sent, self.database = pool, api, [], database
        pool.link.send, now = self.send, time.time()
        order = {"market": "m", "status": "accepted", "quantity_kw": 100, "period_s": 900}
        for kind, record in {
            "markets": {"product": "afrr_up", "ref": "m"},
            "orders": {"ref": "o", "start": rfc3339(now - 5), **order},
            "assets": {"ref": "b"},
            "control-areas": {"ref": "FI"},
            "assignments": {"ref": "s", "asset": "b", "control_area": "FI"},
        }.items():
            assert api.post(f"/{kind}/", json=record).status_code == 201
        times = {"start_s": now - 5, "end_s": now + 895}
        shares = [Share(site=s, amounts=[kw], **times) for s, kw in (("a", 60), ("b", 40))]
        with Registry.opened(database, writes=True) as registry:
            registry.note_dispatch("o", Dispatch(state="met", shares=shares).model_dump_json())
        for site in "ab":
            pool.fleet.hear(site, "online", b"true")
            published = frame(site, "battery", -100, 100).model_dump_json().encode()
            pool.fleet.hear(site, "frames/battery", published)
        self.given_kw = {"a": 0.0, "b": 0.0}
        self.step()

    def send(self, site, kind, command_id=None, **fields):
        self.sent.append((sent := Sent(site), {"type": kind, **fields}))
        return sent

    def step(self):
        """Returns what each site is told in it."""
        for site, kw in self.given_kw.items():
            product = {"sold_kw": 100, "maintained_kw": 100, "activation_kw": 0}
            sample = {"time": rfc3339(time.time()), "power_kw": kw + 7, "setpoint_kw": 7}
            sample |= {"baseline_kw": 7, "products": {"afrr_up": product}, "ders": {}}
            self.pool.fleet.hear(site, "live", json.dumps(sample).encode())
        self.sent.clear()
        self.pool.activator.read_orders()
        self.pool.activator.step()
        return {sent.site: fields["power_kw"] for sent, fields in self.sent}

    def request(self, **fields):
        return self.api.post("/activations/", json={"product": "afrr", "power_kw": 50} | fields)


@pytest.fixture
def held(make_pool, tmp_path):
    return Held(*make_pool(), Database(tmp_path / "pool"))


def test_a_signal_is_leased_to_the_sites_that_hold_it_until_the_order_is_cancelled(held):
    assert held.request(power_kw=130).status_code == 201
    assert held.step() == {"a": 60, "b": 40}
    for _, fields in held.sent:
        assert (fields["type"], fields["product"]) == ("activation", "afrr")
        assert fields["end"] <= time.time() + 10
    held.given_kw = {"a": 58.0, "b": 40.0}
    held.step()
    afrr, mfrr = held.api.get("/activations/").json()
    keys = "requested_kw", "held_up_kw", "held_down_kw", "short_kw", "measured_kw"
    assert [afrr[key] for key in keys] == [130, 100, 0, 30, 98]
    assert [mfrr[key] for key in keys] == [None, 0, 0, 0, 0]
    held.api.patch("/orders/o/", json={"status": "cancelled"})
    assert held.step() == {"a": 0, "b": 0}


def test_a_control_area_narrows_it_and_no_lease_outlasts_it(held):
    assert held.request(control_area="FI", lease_s=4).json()["held_up_kw"] == 40
    assert held.step() == {"b": 40}
    assert held.sent[0][1]["end"] <= time.time() + 4


def test_a_share_counts_by_its_own_steps_and_within_what_is_ordered(held):
    now = time.time()
    steps = {"start_s": now - 5, "end_s": now + 600, "origin_s": now - 400, "step_s": 300}
    shares = [
        Share(site="a", amounts=[10, 90, 0], **steps),
        Share(site="b", amounts=[0, 30], **steps),
    ]
    with Registry.opened(held.database, writes=True) as registry:
        registry.note_dispatch("o", Dispatch(shares=shares).model_dump_json())
    held.request(power_kw=500)
    assert held.step() == approx({"a": 75, "b": 25}, abs=0.01)


def test_a_refusal_is_shown_and_the_power_moved(held):
    held.request()
    assert sum(held.step().values()) == approx(50)
    refused = next(sent for sent, _ in held.sent if sent.site == "b")
    refused.ack = Ack(id=refused.id, status="rejected", reason="its clock is wrong")
    assert held.step() == {"a": 50}
    found = held.api.get("/activations/").json()[0]
    assert (found["available_up_kw"], found["sites"]["b"]["refusal"]) == (60, "its clock is wrong")


def test_a_bad_request_names_its_cause_and_moves_nothing(held):
    bad = {"product": "fcr_n", "power_kw": "5", "control_area": "SE", "lease_s": 0, "site": "a"}
    for key, value in bad.items():
        answer = held.request(**{key: value})
        assert (answer.status_code, answer.json()["detail"][: len(key)]) == (422, key)
    del held.api.headers["Authorization"]
    assert held.request().status_code == 401
    assert held.step() == {}


def test_nothing_is_said_to_be_zero_before_the_orders_are_read(make_pool):
    pool, api = make_pool()
    pool.activator.step()
    found = api.get("/activations/").json()[0]
    assert {value for key, value in found.items() if key.endswith("_kw")} == {None}
