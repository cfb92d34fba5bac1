"""Dispatch under faults, judged by the simulated plants and by the gateways' own order books."""

import itertools
import math

import pytest
from pytest import approx

from aggregator.store.registry import RefusedError
from tests.aggregator.virtual_pool import STEP_S, Killed, pool_of

__all__ = ["pool_of"]


def booked(pool):
    """The gateways' orders, but for FCR-D's last volume, which is over within seconds."""
    orders = [o for each in pool.sites.values() for o in each.gateway.handler.orders.values()]
    return [o for o in orders if o.power_kw[0] > 1e-3 or o.end_s > pool.now + 8]


def open_kw(pool):
    """What the gateways' books hold at this moment."""
    return sum(o.power_kw[0] for o in booked(pool) if o.start_s <= pool.now < o.end_s)


@pytest.mark.parametrize(("product", "kw"), [("fcr_d_up", [120, 60]), ("power", 120)])
def test_a_kill_at_any_step_doubles_nothing_and_orphans_nothing(pool_of, product, kw):
    """An order is placed, changed and cancelled, and each time the kill comes a step later."""
    pool = pool_of(a="", b="")
    save = type(pool.dispatcher)._save

    def tripping_save(dispatcher, jobs):
        is_news = any(job.record.outbox for job in jobs)
        is_news and pool.trip()
        save(dispatcher, jobs)
        is_news and pool.trip()

    for kill_at in itertools.count():
        steps, ref = itertools.count(), f"o{kill_at}"

        def trip(steps=steps, kill_at=kill_at):
            if next(steps) == kill_at:
                raise Killed

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(pool.dispatcher), "_save", tripping_save)
            pool.trip = trip
            pool.order(ref, product, kw, after_s=0)
            pool.run(1)
            assert open_kw(pool) == approx(120), kill_at
            pool.change(ref, quantity_kw=90)
            pool.run(1.5)
            assert open_kw(pool) == approx(90), kill_at
            pool.change(ref, status="cancelled")
            pool.run(1.5)
        assert not booked(pool), kill_at
        assert pool.dispatch(ref).is_over
        assert not pool.dispatch(ref).refusals
        if next(steps) <= kill_at:
            break
    assert kill_at > 16
    by_id = {}
    assert all(by_id.setdefault(each["id"], each) == each for each in pool.sent)
    assert len(by_id) < len(pool.sent)


@pytest.mark.parametrize("is_metered", [False, True])
def test_a_derated_sites_power_is_moved_within_five_seconds_and_stays_put(pool_of, is_metered):
    pool = pool_of(is_metered, a="", b="")
    pool.order("o", "power", 100, after_s=3)
    pool.run(1)
    assert pool.verdict("o") == ("met", "planned", 0)
    pool.run(9)
    met = "met", "assumed" if is_metered else "measured", 0
    assert pool.verdict("o") == met
    pool.sites["a"].plant.derating = 0.4
    pool.run(5)
    assert pool.power_kw() == approx({"a": 40, "b": 60}, abs=3)
    pool.run(3)
    pool.sites["a"].plant.derating = 1
    shares = len(pool.dispatch("o").shares)
    assert pool.run(65, tick_s=5) == approx([100] * 130, abs=3)
    assert (len(pool.dispatch("o").shares), pool.verdict("o")) == (shares, met)
    pool.change("o", quantity_kw=190)
    assert pool.run(10)[-1] == approx(190, abs=3)


@pytest.mark.parametrize("product", ["power", "fcr_d_up"])
def test_what_nobody_can_take_is_short_until_the_site_recovers(pool_of, product):
    pool = pool_of(a="", b="")
    pool.hz = 49.5
    pool.order("o", product, 160)
    pool.run(12)
    pool.sites["a"].plant.derating = 0.4
    pool.run(6)
    assert pool.run(12) == approx([140] * 24, abs=3)
    assert pool.verdict("o") == ("short", "measured", approx(20, abs=3))
    pool.sites["a"].plant.derating = 1
    given_kw = pool.run(15, tick_s=1)
    assert (given_kw[-1], max(given_kw)) == approx((160, 160), abs=8)
    assert pool.verdict("o") == ("met", "measured", 0)


@pytest.mark.parametrize("slowness", ["dead_time_s = 6", "lag_s = 4", "ramp_kw_per_s = 5"])
def test_a_site_that_is_slower_than_it_says_is_not_doubled(pool_of, slowness):
    pool = pool_of(a=f"model.{slowness}", b="")
    pool.order("o", "power", 80)
    given_kw = pool.run(25, tick_s=1)
    assert (given_kw[-1], max(given_kw)) == approx((80, 80), abs=4)


def test_noise_and_a_reserve_that_rides_on_a_share_move_nothing(pool_of):
    pool = pool_of(a="model.lag_s = 1", b="")
    pool.sites["a"].noise_kw = 1.0
    pool.order("reserve", "fcr_n", 50)
    pool.order("o", "power", 8)
    for second in range(40):
        pool.hz = 50 + 0.08 * math.sin(min(second, 20) / 4)
        pool.run(1, tick_s=1)
    assert [share.site for share in pool.dispatch("o").shares] == ["a"]
    assert pool.verdict("o") == ("met", "measured", 0)


@pytest.mark.parametrize("link", ["cut", "silent"])
def test_a_site_out_of_reach_counts_until_its_lease_ends(pool_of, link):
    pool = pool_of(a="", b="")
    pool.order("o", "power", 80)
    pool.run(5)
    pool.sites["a"].link = link
    given_kw = pool.run(5, tick_s=5)
    assert pool.verdict("o") == ("met", "assumed", 0)
    given_kw += pool.run(45, tick_s=5)
    assert pool.verdict("o") == ("met", "assumed", 0)
    given_kw += pool.run(12)
    assert sum(abs(kw - 80) > 8 for kw in given_kw) * STEP_S <= 1
    assert pool.power_kw() == approx({"a": 0, "b": 80}, abs=1)


def test_a_site_that_says_it_has_stopped_is_replaced_at_once(pool_of):
    pool = pool_of(a="", b="")
    pool.order("o", "power", 80)
    pool.run(4)
    pool.fleet.hear("a", "status", b'{"state": "stopped"}')
    pool.sites["a"].link = "cut"
    pool.run(3)
    assert pool.power_kw()["b"] == approx(80, abs=1)


@pytest.mark.parametrize(("cover", "given_kw"), [(False, 120), (True, 200)])
def test_the_report_counts_a_reserve_that_ran_out_of_reach(pool_of, cover, given_kw):
    pool = pool_of(a="", b="")
    pool.order("o", "fcr_d_up", 120, cover_unreachable=cover)
    pool.run(4)
    pool.sites["a"].link = "cut"
    pool.run(3)
    pool.hz = 49.5
    assert pool.run(40, tick_s=5)[-1] == approx(given_kw, abs=1)
    unheard = pool.report("o")["activation_quality_pct"]
    pool.sites["a"].link = "up"
    pool.run(1)
    quality = pool.report("o")["activation_quality_pct"]
    assert unheard < 90
    assert quality < 60 if cover else quality > 99
    pool.hz = 50
    pool.run(10, tick_s=1)
    assert open_kw(pool) == approx(120)


@pytest.mark.parametrize("product", ["power", "fcr_d_up", "mfrr_up"])
def test_a_later_hour_is_booked_on_what_the_others_leave(pool_of, product):
    pool = pool_of(a="", b="")
    for ref, kw in ("x", 70), ("y", 70), ("z", 50), ("over", 10_000):
        pool.order(ref, product, kw, after_s=3600, period_s=3600)
    pool.order("next", product, 150, after_s=7200, period_s=900)
    pool.run(1)
    assert [pool.verdict(ref) for ref in ("x", "y", "z", "next")] == [("met", "planned", 0)] * 4
    assert pool.verdict("over") == ("short", "planned", approx(10_000 - 10))
    assert not any(pool.dispatch(ref).refusals for ref in ("x", "y", "z", "over", "next"))


def test_energy_that_is_sold_for_later_is_not_sold_again(pool_of):
    pool = pool_of(a="")  # It has 450 kWh above its minimum.
    pool.order("first", "power", 100, after_s=3600, period_s=4 * 3600)
    pool.order("second", "power", 100, after_s=5 * 3600, period_s=3600)
    pool.run(1)
    assert pool.verdict("first") == ("met", "planned", 0)
    assert 50 <= pool.dispatch("second").short_kw < 100


def test_orders_add_up_on_a_der_and_each_is_judged_by_its_own(pool_of):
    pool = pool_of(a="", b="")
    for ref, kw in ("x", 70), ("y", 70), ("z", 50):
        pool.order(ref, "power", kw, after_s=2)
    assert pool.run(25, tick_s=1)[-1] == approx(190, abs=1)
    assert [pool.verdict(ref) for ref in "xyz"] == [("met", "measured", 0)] * 3
    pool.change("y", status="cancelled")
    given_kw = pool.run(8)
    assert (given_kw[-1], min(given_kw)) == approx((120, 120), abs=1)
    # Two of their 25 seconds may be lost on the ramp.
    assert all(pool.report(ref)["activation_quality_pct"] >= 92 for ref in "xz")


@pytest.mark.parametrize("product", ["power", "fcr_d_up"])
def test_orders_that_follow_each_other_leave_no_dip(pool_of, product):
    pool = pool_of(a="model.lag_s = 0.5", b="")
    pool.hz = 49.5
    pool.order("first", product, 150, period_s=20)
    pool.run(12)
    pool.order("second", product, 150, after_s=9, period_s=10)
    pool.order("third", product, 150, after_s=19, period_s=10)
    assert pool.run(26) == approx([150] * 52, abs=2)
    pool.hz = 50
    assert pool.run(10, tick_s=5)[-1] == approx(0, abs=1)


@pytest.mark.parametrize("product", ["power", "fcr_d_up"])
def test_a_running_order_is_changed_and_judged_by_what_was_ordered_then(pool_of, product):
    pool = pool_of(a="", b="")
    pool.hz = 49.5
    pool.order("o", product, 70, period_s=30)
    pool.run(15)
    pool.change("o", quantity_kw=150, period_s=600)
    given_kw = pool.run(25)
    assert (min(given_kw), max(given_kw), given_kw[-1]) == approx((70, 150, 150), abs=2)
    assert pool.report("o")["activation_quality_pct"] > 95  # A second is lost on the step.
    with pytest.raises(RefusedError, match="already over"):
        pool.change("o", period_s=20)
    pool.change("o", period_s=45)
    assert pool.run(4) == approx([150] * 8, abs=2)
    pool.run(2.5)
    assert (open_kw(pool), pool.dispatch("o").state) == (0, "done")
    with pytest.raises(RefusedError, match="over"):
        pool.change("o", period_s=600)
