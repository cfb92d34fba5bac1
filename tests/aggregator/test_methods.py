"""Grid caps, renewed bids and a metered power factor, judged at simulated plants."""

import math
import random
from collections import deque

from pytest import approx

from aggregator.model import GridCap, Imbalance
from aggregator.store.registry import Registry
from tests.aggregator.virtual_pool import STEP_S, pool_of

__all__ = ["pool_of"]
INVERTER = "max_kva = 100\nbench.gain_error_pct = -5\n# inverter"


def bidder(price, duration_s, power_kw=40):
    terms = f"power_kw = {power_kw}, duration_s = {duration_s}, price_per_kwh = {price}"
    return f"bids = [{{ {terms}, valid_s = 10 }}]\n"


def cap(pool, **kw):
    """Over the sites whose names begin with an a."""
    with Registry.opened(pool.database, writes=True) as registry:
        registry.put(GridCap(ref="feeder", grid_location="north/a", **kw))


def feeder_kw(pool):
    return sum(kw for name, kw in pool.power_kw().items() if name[0] == "a")


def test_orders_share_a_cap_and_the_newest_gives_way(pool_of):
    pool = pool_of(a1="", a2="", b="")
    cap(pool, export_kw=120)
    pool.order("first", "power", 150)
    assert (pool.run(5)[-1], feeder_kw(pool)) == approx((150, 120), abs=0.5)
    pool.order("second", "fcr_d_up", 100)
    pool.hz = 49.4
    assert (pool.run(8)[-1], feeder_kw(pool)) == approx((220, 120), abs=0.5)
    assert "grid cap feeder" in pool.dispatch("second").short_reason
    cap(pool, export_kw=200)
    assert pool.run(10)[-1] == approx(250, abs=0.5)
    cap(pool, export_kw=130)
    pool.run(4)
    assert feeder_kw(pool) == approx(130, abs=0.5)
    assert (pool.dispatch("first").short_kw, pool.dispatch("second").short_kw) == approx((0, 20))


def test_shares_that_a_cap_moves_are_not_taken_for_an_error(pool_of):
    pool = pool_of(a="", b="")
    pool.order("o", "power", 150)
    pool.run(5)
    cap(pool, export_kw=60)
    pool.run(1)
    assert (pool.dispatch("o").state, pool.run(2)[-1]) == ("met", approx(150, abs=0.5))


def test_a_booking_keeps_its_room_under_a_cap(pool_of):
    pool = pool_of(a1="", a2="")
    cap(pool, import_kw=100)
    pool.order("later", "power", -80, after_s=1800)
    pool.order("before", "power", -100, period_s=900)
    pool.order("beside", "power", -50, after_s=2000)
    pool.order("upwards", "power", 150, after_s=2000)
    pool.run(1)
    refs = "later", "before", "beside", "upwards"
    assert [pool.dispatch(ref).short_kw for ref in refs] == approx([0, 0, 30, 0])


def test_bids_and_prices_keep_within_a_cap(pool_of):
    follows = "price = { start_per_kwh = 0.1, stop_per_kwh = 0.1, run_kw = 30 }\n"
    pool = pool_of(a1=bidder(0.1, 600), a2=bidder(0.2, 600), a3=follows, b=bidder(0.3, 600))
    cap(pool, export_kw=60)
    pool.order("bids", "power", 80, method="bids")
    pool.order("price", "power", 30, method="price")
    pool.run(5)
    assert pool.power_kw() == approx({"a1": 40, "a2": 0, "a3": 0, "b": 40}, abs=0.5)
    cap(pool, export_kw=70)
    pool.run(8)
    assert feeder_kw(pool) == approx(70, abs=0.5)
    cap(pool, export_kw=35)
    pool.run(8)
    assert pool.power_kw() == approx({"a1": 0, "a2": 0, "a3": 30, "b": 40}, abs=0.5)


def test_short_bids_follow_each_other_through_a_long_order(pool_of):
    pool = pool_of(a=bidder(0.1, 15), b=bidder(0.2, 15))
    pool.order("o", "power", 40, period_s=55, method="bids")
    found = pool.run(20)[16:]
    pool.restart()
    found += pool.run(35)
    assert (min(found), max(found)) == approx((40, 40), abs=1)
    assert pool.run(4)[-1] == approx(0, abs=0.5)
    assert [share.site for share in pool.dispatch("o").shares] == [*"abab"]
    assert not pool.dispatch("o").refusals


def test_a_lone_bidder_is_bought_again_as_soon_as_it_bids(pool_of):
    pool = pool_of(a=bidder(0.1, 15))
    pool.order("o", "power", 40, method="bids")
    assert STEP_S * sum(kw < 38 for kw in pool.run(30)[16:]) <= 3


class Meter:
    """Site a's, with noise, and late by a time that the pool is not told."""

    def __init__(self, pool, late_s):
        self.load, self.is_frozen = [-80, -60], False
        self._plant, self._random = pool.sites["a"].plant, random.Random(1)
        self._line = deque([self.load[1]], maxlen=late_s + 1)
        self._shown, gateway = {}, pool.sites["a"].gateway
        sample = gateway.sample
        gateway.sample = lambda time: sample(time) | self._read()

    @property
    def kvar(self):
        return self.load[1] + self._plant.reactive_kvar

    @property
    def power_factor(self):
        return abs(self.load[0]) / math.hypot(self.load[0], self.kvar)

    def _read(self):
        self._line.append(self.kvar + self._random.gauss(0, 0.3))
        if not (self.is_frozen and self._shown):
            self._shown = {"connection_kw": self.load[0], "connection_kvar": self._line[0]}
        return self._shown


def test_a_power_factor_follows_its_load_and_then_rests(pool_of):
    pool = pool_of(a=INVERTER)
    meter = Meter(pool, late_s=6)
    pool.order("o", "power_factor", 0, imbalance=Imbalance(meter="a"))
    for meter.load[1] in (-60, 25):
        pool.run(35)
        pool.restart()
        assert meter.power_factor >= 0.99
        before = meter.kvar
        pool.run(10)
        assert meter.kvar == before
        assert pool.verdict("o") == ("met", "measured", 0)


def test_a_frozen_meter_winds_nothing_up_and_no_other_site_is_used(pool_of):
    pool = pool_of(a=INVERTER, b=INVERTER)
    meter = Meter(pool, 0)
    meter.is_frozen = True
    pool.order("o", "power_factor", 0, imbalance=Imbalance(meter="a"))
    pool.run(20)
    assert 0 < pool.sites["a"].plant.reactive_kvar < 60
    assert pool.sites["b"].plant.reactive_kvar == 0
    pool.sites["b"].link = "down"
    pool.run(75)
    assert pool.sites["a"].plant.reactive_kvar == 0
    assert (pool.dispatch("o").state, pool.dispatch("o").power_factor) == ("short", None)
