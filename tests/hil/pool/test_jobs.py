"""Dispatch on virtual time, against frames and a link that only notes what is sent."""

from datetime import UTC, datetime

import pytest

from benchmarks.pool_cases import costs, frame
from gateway.flexframe.commands import Ack
from hil.pool.fleet import Fleet
from hil.pool.jobs.coalition import PowerJob, ReserveJob
from hil.pool.jobs.job import Dispatch, Means
from hil.pool.link import Sent
from hil.pool.model import Market, Order

START = datetime(2040, 3, 1, 20, tzinfo=UTC)
T = START.timestamp()
FRAMES = {
    (site, "generator"): frame(site, "generator", 0, 10, cost=costs(cost, 0))
    for site, cost in (("cheap", 0.1), ("fair", 0.2), ("dear", 0.3))
}


class Wire:
    def __init__(self):
        self.sent, self.refusing = [], set()

    def send(self, site, kind, **fields):
        sent = Sent(site)
        status = "rejected" if site in self.refusing else "accepted"
        sent.ack = Ack(id=sent.id, status=status, reason="busy")
        self.sent.append({"site": site, "type": kind, "id": sent.id, **fields})
        return sent

    def take(self, kind, field):
        found = {each["site"]: each[field] for each in self.sent if each["type"] == kind}
        self.sent = [each for each in self.sent if each["type"] != kind]
        return found


def job_for(kw, kind=PowerJob, record=None, **market):
    order = Order(ref="o", market="m", quantity_kw=kw, start=START, period_s=600)
    means = Means(wire := Wire(), Fleet(), 60, lambda _: 0.0)
    return kind(order, Market(ref="m", **market), record or Dispatch(), means), wire


def tick(job, after_s, *away):
    frames = {key: each for key, each in FRAMES.items() if key[0] not in away}
    job.tick(T + after_s, frames, frozenset(site for site, _ in frames))


def test_power_goes_to_the_cheapest_and_is_only_ever_leased():
    job, wire = job_for(15)
    tick(job, -61)
    assert not wire.sent
    tick(job, 0)
    assert {each["end"] for each in wire.sent} == {T + 60}
    assert wire.take("setpoint", "power_kw") == {"cheap": 10, "fair": 5}
    tick(job, 590)
    assert wire.take("setpoint", "end") == {"cheap": T + 600, "fair": T + 600}
    tick(job, 600)
    assert (job.record.state, job.record.is_over) == ("done", True)


def test_a_site_that_refuses_is_replaced():
    job, wire = job_for(15)
    wire.refusing = {"cheap"}
    tick(job, 0)
    wire.sent.clear()
    tick(job, 0.1)
    assert wire.take("setpoint", "power_kw") == {"fair": 10, "dear": 5}
    assert (job.record.state, job.record.refusals) == ("met", {"cheap": "busy"})


def test_a_site_that_drops_out_is_replaced_and_is_told_when_it_is_back():
    job, wire = job_for(10, ReserveJob, product="mfrr_up")
    tick(job, 0)
    first = wire.sent[0]
    assert wire.take("reserve", "capacity_kw") == {"cheap": 10}
    tick(job, 5, "cheap")
    assert [(each["site"], each["capacity_kw"]) for each in wire.sent] == [("fair", 10)]
    tick(job, 9)
    assert wire.take("cancel", "order") == {"cheap": first["id"]}


def test_an_order_that_cannot_be_met_says_by_how_much_and_takes_what_comes_back():
    job, _ = job_for(25)
    tick(job, 0, "dear")
    assert (job.record.state, job.record.short_kw) == ("short", pytest.approx(5))
    tick(job, 6)
    assert (job.record.state, job.record.short_kw) == ("met", 0)


def test_a_pool_that_restarts_sells_no_reserve_twice_and_can_still_cancel():
    job, wire = job_for(15, ReserveJob, product="mfrr_up")
    tick(job, 0)
    ordered = wire.take("reserve", "id")
    record = Dispatch.model_validate_json(job.record.model_dump_json())
    job, wire = job_for(15, ReserveJob, record, product="mfrr_up")
    tick(job, 30)
    assert not wire.sent
    job.cancel(T + 31, frozenset(ordered))
    assert (wire.take("cancel", "order"), job.record.is_over) == (ordered, True)
