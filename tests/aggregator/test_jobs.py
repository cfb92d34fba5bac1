"""Dispatch on virtual time, against frames and a link that only notes what is sent."""

import itertools
from datetime import UTC, datetime, timedelta

import pytest

from aggregator.fleet import Fleet
from aggregator.jobs import outbox
from aggregator.jobs.bids import BidsJob
from aggregator.jobs.job import Means
from aggregator.jobs.power import PowerJob
from aggregator.jobs.record import Dispatch
from aggregator.jobs.reserve import ReserveJob
from aggregator.link.broker_link import Sent
from aggregator.model import Market, Order
from benchmarks.pool_cases import costs, frame, storage
from gateway.flexframe.commands import Ack

START = datetime(2040, 3, 1, 20, tzinfo=UTC)
T = START.timestamp()
NUMBERS = itertools.count()
FRAMES = {
    (site, "generator"): frame(site, "generator", 0, 10, cost=costs(cost, 0))
    for site, cost in (("cheap", 0.1), ("fair", 0.2), ("dear", 0.3))
}


class Wire:
    def __init__(self):
        self.sent, self.refusing, self.deaf = [], set(), set()

    def send(self, site, kind, command_id, **fields):
        sent = Sent(site, command_id)
        status = "rejected" if site in self.refusing else "accepted"
        if site not in self.deaf:
            sent.ack = Ack(id=sent.id, status=status, reason="infeasible")
        self.sent.append({"site": site, "type": kind, "id": sent.id, **fields})
        return sent

    def take(self, kind, field):
        found = {each["site"]: each[field] for each in self.sent if each["type"] == kind}
        self.sent = [each for each in self.sent if each["type"] != kind]
        return found


def job_for(kw, kind=PowerJob, record=None, after_s=0, **market):
    start = START + timedelta(seconds=after_s)
    order = Order(ref=f"o{next(NUMBERS)}", market="m", quantity_kw=kw, start=start, period_s=600)
    job = kind(
        order, Market(ref="m", **market), record or Dispatch(), Means(Fleet(), 60, lambda _: 0.0)
    )
    job.wire = Wire()
    return job, job.wire


def tick(job, after_s, *away):
    tick_beside(job, [], after_s, *(each for key, each in FRAMES.items() if key[0] not in away))


def cancel(job, after_s, online):
    job.cancel(T + after_s, frozenset(online))
    outbox.deliver(job.wire, [job.outbox], T + after_s, online)
    job.cancel(T + after_s, frozenset(online))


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
    assert (job.record.state, job.record.refusals) == ("met", {"cheap": "infeasible"})


def test_a_site_that_drops_out_is_replaced_and_is_told_when_it_is_back():
    job, wire = job_for(10, ReserveJob, product="mfrr_up", cover_unreachable=True)
    tick(job, 0)
    first = wire.sent[0]
    assert wire.take("reserve", "capacity_kw") == {"cheap": 10}
    tick(job, 5, "cheap")
    assert [(each["site"], each["capacity_kw"]) for each in wire.sent] == [("fair", 10)]
    tick(job, 9)
    assert wire.take("cancel", "order") == {"cheap": first["id"]}


def test_an_order_that_cannot_be_met_says_by_how_much_and_takes_what_comes_back():
    job, wire = job_for(25)
    tick(job, 0, "dear")
    assert (job.record.state, job.record.short_kw) == ("short", pytest.approx(5))
    tick(job, 6)
    assert (job.record.state, job.record.planned_short_kw) == ("short", 0)
    assert wire.take("setpoint", "power_kw")["dear"] == 5


def tick_beside(job, others, after_s, *frames):
    now, timeline, online = T + after_s, job.means.timeline, {each.type.site for each in frames}

    def note():
        for each in (*others, job):
            timeline.note(each.order.ref, each.market.product, each.record, not each.shares_ders)

    note()
    free = {
        (each.type.site, each.type.name): timeline.unsold(each, job.market.product, now, 60)
        for each in frames
    }
    job.tick(now, free, frozenset(online))
    note()
    job.align(now)
    outbox.deliver(job.wire, [job.outbox], now, online)


def battery(baseline_kw=0, power=None, **blocks):
    return frame("a", "battery", -50, 50, baseline_kw, power, **blocks)


def ordered(found, **power):
    status = found.status.model_copy(update={"remote_in_force": True})
    power = found.active_power.model_copy(update=power)
    return found.model_copy(update={"status": status, "active_power": power})


def test_an_order_is_not_added_to_the_one_before_it():
    (first, _), (second, wire) = job_for(10), job_for(15, after_s=600)
    tick_beside(first, [], 0, battery(2))
    tick_beside(second, [first], 550, ordered(battery(12)))
    assert wire.take("setpoint", "power_kw") == {"a": 17}


def test_an_order_is_not_added_to_a_cancelled_one_that_the_frame_still_shows():
    (first, _), (second, wire) = job_for(10), job_for(-5)
    tick_beside(first, [], 0, battery())
    tick_beside(second, [first], 1, ordered(battery(10)))
    assert wire.take("setpoint", "power_kw") == {"a": 5}
    cancel(first, 2, {"a"})
    tick_beside(second, [first], 2.1, ordered(battery(10)))
    assert wire.take("setpoint", "power_kw") == {"a": -5}


def test_a_last_lease_ends_where_the_next_order_begins():
    (first, before), (second, after) = job_for(10), job_for(15, after_s=600)
    slow = battery(power={"delay_s": 2})
    tick_beside(first, [], 0, slow)
    tick_beside(second, [first], 550, slow)
    tick_beside(first, [second], 560, slow)
    assert before.take("setpoint", "end") == after.take("setpoint", "start") == {"a": T + 599}


def test_a_reserve_can_use_the_room_of_the_one_before_it():
    first, _ = job_for(40, ReserveJob, product="mfrr_up")
    second, wire = job_for(40, ReserveJob, after_s=600, product="mfrr_up")
    tick_beside(first, [], 0, battery())
    tick_beside(
        second, [first], 100, battery(power={"free_max_kw": 10, "reserves_kw": {"mfrr_up": 40}})
    )
    assert wire.take("reserve", "capacity_kw") == {"a": 40}


def test_pv_is_curtailed_from_the_present_sun_and_runs_free_in_a_step_of_nothing():
    def pv(kw):
        return frame(
            "a", "pv", 0, 50, kw, {"available_kw": kw, "free_max_kw": kw, "default_kw": 50}
        )

    (first, wire), (second, later) = job_for([0, -10]), job_for(-5, after_s=600)
    tick_beside(first, [], 0, pv(30))
    assert not wire.sent
    tick_beside(first, [], 300, pv(30))
    assert wire.take("setpoint", "power_kw") == {"a": 20}
    tick_beside(second, [first], 550, ordered(pv(40), baseline_kw=20))
    assert later.take("setpoint", "power_kw") == {"a": 35}


def test_a_short_order_keeps_its_battery_at_the_power_that_the_charge_allows():
    job, wire = job_for(40)  # 5 kWh give 30 kW for the 10 minutes.
    tick_beside(job, [], 0, battery(energy_storage=storage(10, 50)))
    tick_beside(job, [], 480, ordered(battery(30, energy_storage=storage(10, 10))))
    assert wire.take("setpoint", "power_kw") == {"a": pytest.approx(30, abs=0.01)}


def test_a_refused_renewal_cancels_the_lease_that_still_runs():
    job, wire = job_for(10)
    tick(job, 0)
    tick(job, 20)
    replaced, running = (each["id"] for each in wire.sent)
    wire.refusing = {"cheap"}
    tick(job, 40)
    tick(job, 40.1)
    cancelled = [each["order"] for each in wire.sent if each["type"] == "cancel"]
    assert running in cancelled
    assert replaced not in cancelled


def test_a_cancel_is_repeated_until_it_is_answered():
    job, wire = job_for(10, ReserveJob, product="mfrr_up")
    tick(job, 0)
    sold = wire.take("reserve", "id")
    wire.deaf = {"cheap"}
    cancel(job, 1, sold)
    assert (wire.take("cancel", "order"), job.record.is_over) == (sold, False)
    wire.deaf = set()
    cancel(job, 8, sold)
    assert (wire.take("cancel", "order"), job.record.is_over) == (sold, True)


def test_no_command_is_sent_that_would_be_over_when_it_arrives():
    job, wire = job_for([5, 8])
    tick(job, 299.9)
    assert [each["power_kw"] for each in wire.sent] == [8]


def test_bids_are_compared_over_the_order_and_end_with_it():
    def bidder(site, price, duration_s):
        bid = {"id": site, "power_kw": 10, "duration_s": duration_s, "price_per_kwh": price}
        bids = [bid | {"valid_until": "2040-03-01T21:00:00Z"}]
        return frame(site, "generator", 0, 10, cost={"bids": bids, "follows_price": False})

    job, wire = job_for(10, BidsJob, method="bids")
    frames = bidder("long", 0.2, 7200), bidder("dear", 0.4, 600), bidder("brief", 0.1, 9)
    tick_beside(job, [], 0, *frames)
    awarded = wire.take("award", "id")
    assert wire.take("cancel", "start") == {"long": T + 600}
    tick_beside(job, [], 600, *frames)
    assert wire.take("cancel", "order") == awarded


def test_a_site_that_turns_out_too_slow_for_its_reserve_is_replaced():
    def generator(site, cost, *products):
        reach = {name: {"full_s": 1.3, "reach_kw": 10, "maintained_kw": 0} for name in products}
        control = {"products": reach}
        return frame(
            site, "generator", 0, 10, cost=costs(cost, 0), primary_frequency_control=control
        )

    job, wire = job_for(10, ReserveJob, after_s=30, product="ffr")
    dear = generator("dear", 0.3, "ffr")
    for after_s in (0, 1):
        tick_beside(job, [], after_s, generator("cheap", 0.1, "ffr"), dear)
    assert [(each["site"], each["capacity_kw"]) for each in wire.sent] == [("cheap", 10)]
    tick_beside(job, [], 2, generator("cheap", 0.1), dear)
    assert wire.take("cancel", "type") == {"cheap": "cancel"}
    assert (wire.take("reserve", "capacity_kw")["dear"], job.record.state) == (10, "met")
    tick_beside(job, [], 3, generator("cheap", 0.1), generator("dear", 0.3))
    assert (job.record.state, job.record.short_kw) == ("short", pytest.approx(10))


@pytest.mark.parametrize(
    ("more", "state"),
    [("", "delivering"), (', "power_error_kw": -4', "reduced"), (', "products": 1', None)],
)
def test_the_pool_knows_a_site_whose_measured_power_is_off(more, state):
    fleet, products = Fleet(), '{"ffr": {"sold_kw": 10, "maintained_kw": 10}}'
    fleet.hear("cheap", "online", b"true")
    fleet.hear("cheap", "frames/generator", FRAMES["cheap", "generator"].model_dump_json().encode())
    fleet.hear("cheap", "live", f'{{"test": null, "products": {products}{more}}}'.encode())
    assert fleet.sites()["cheap"].state == state
