"""The follower on virtual time, against real controllers. What is judged is the plants' power."""

import json
import math
from dataclasses import replace

import pytest
from pytest import approx

from aggregator.fleet import Heard, Site
from aggregator.signal.follower import Follower
from aggregator.signal.holdings import Book, Span, holdings
from aggregator.signal.standing import standing
from aggregator.signal.terms import LEASE_S, Signal
from benchmarks.pool_cases import frame
from benchmarks.pool_signal.fleet import EPOCH_S, VirtualFleet, VirtualSite
from gateway.flexframe.records import rfc3339
from hil.faults import Fault


def battery(name, cost=0.05, more="", product="afrr", kwh=400, tables=""):
    keys = f"min_kw = -100\nmax_kw = 100\ncapacity_kwh = {kwh}\n{costs(cost)}{more}"
    sold_kw = {f"{product}_up": 100, f"{product}_down": 100}
    return VirtualSite(name, "battery", keys, sold_kw, tables=tables)


def costs(cost):
    return f"publish_costs = true\nup_cost_per_kwh = {cost}\ndown_cost_per_kwh = {cost}\n"


class Trial:
    def __init__(self, *sites, product="afrr"):
        self.fleet, self.product = VirtualFleet(sites, product), product
        self.sites, self.follower, self.signals = self.fleet.sites, Follower(product, -LEASE_S), {}
        self.run(3)

    def run(self, seconds, power_kw=None, **areas_kw):
        """Each second's true mean power. A value that is given is renewed each second."""
        found = []
        for _ in range(seconds):
            for area, kw in (
                areas_kw if power_kw is None else {None: power_kw, **areas_kw}
            ).items():
                self.signals[area] = Signal(kw, self.fleet.now + 30)
            found.append(self.fleet.second(self.follower, self.signals))
        return found

    def given_kw(self):
        return [each.given_kw for each in self.sites.values()]

    def standing(self, area=None):
        return standing(
            self.product, area, self.signals, self.follower.parts(self.fleet.now), {}, 0
        )

    def hold(self, **changes):
        spans = {
            p: [s._replace(**changes) for s in own] for p, own in self.fleet.book.spans.items()
        }
        self.fleet.book = replace(self.fleet.book, spans=spans)


@pytest.fixture
def two():
    return Trial(battery("cheap"), battery("dear", 0.09))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_cheaper_site_goes_first_and_no_more_is_given_than_is_held(two, sign):
    for requested_kw, each_kw in (60, [60, 0]), (130, [100, 30]), (500, [100, 100]), (0, [0, 0]):
        two.run(3, sign * requested_kw)
        assert two.given_kw() == approx([sign * kw for kw in each_kw], abs=0.5)
        found = two.standing()
        assert found.measured_kw == approx(sign * sum(each_kw), abs=2)
        assert found.short_kw == requested_kw - sum(each_kw)


def test_an_order_that_covers_a_lost_site_gives_only_what_it_sold(two):
    two.hold(ordered_kw=120)
    assert two.run(3, 200)[-1] == approx(120, abs=0.5)
    assert two.standing().held_up_kw == 120


def test_a_steady_signal_costs_a_command_every_four_seconds_and_none_at_an_idle_site(two):
    two.run(40, 50)
    assert [each.commands for each in two.sites.values()] == [10, 0]


def test_power_ends_when_the_signal_lapses(two):
    two.run(1, 80)
    given_kw = two.run(32)
    assert given_kw[1:29] == approx([80] * 28, abs=0.5)
    assert given_kw[-2:] == approx([0, 0], abs=0.5)


def test_power_ends_with_the_capacity_though_the_pool_is_killed(two):
    two.hold(end_s=EPOCH_S + two.fleet.now + 6)
    assert two.run(3, 80)[-1] == approx(80, abs=0.5)
    two.follower = None
    assert two.run(5)[-1] == approx(0, abs=0.5)


def test_a_killed_pool_leaves_no_power_standing(two):
    two.run(5, 150)
    two.follower = None
    assert two.run(12)[-1] == approx(0, abs=0.5)


@pytest.mark.parametrize("is_heard", [True, False])
def test_a_restarted_pool_does_not_double_what_it_had_ordered(two, is_heard):
    two.run(5, 80)
    two.follower = Follower("afrr", two.fleet.now)
    if not is_heard:
        two.sites["cheap"].is_linked = False
        two.fleet.second(None, {})
        two.sites["cheap"].heard.live = None
    given_kw = two.run(14, 80)
    assert max(given_kw) < 81
    assert given_kw[-1] == approx(80, abs=0.5)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_restarted_pool_renews_the_leases_that_it_finds_before_they_end(two, is_late):
    two.run(4, 120)
    two.follower, two.signals = None, {}
    two.run(3)
    two.follower = Follower("afrr", two.fleet.now)
    assert two.run(is_late) + two.run(8, 120) == approx([120] * (8 + is_late), abs=0.5)


def test_a_site_that_is_not_yet_heard_after_a_restart_is_unknown_and_lowers_no_other(two):
    two.run(4, 120)
    two.sites["cheap"].is_linked = False
    two.fleet.second(None, {})
    two.sites["cheap"].heard.live, two.follower = None, Follower("afrr", two.fleet.now)
    two.signals[None] = Signal(110, two.fleet.now + 30)
    assert two.run(2) == approx([120, 120], abs=0.5)
    found = two.standing()
    assert found.held_up_kw == 200
    assert found.assumed_kw is found.short_kw is found.available_up_kw is None


@pytest.mark.parametrize(("after_s", "then_kw"), [(4, 70), (5, 70), (7, 70), (5, 30), (6, 95)])
def test_a_site_out_of_reach_is_replaced_only_when_its_lease_ends(two, then_kw, after_s):
    two.run(after_s, 70)
    two.sites["cheap"].is_linked = False
    given_kw = two.run(5, then_kw)
    found = two.standing()
    assert not found.sites["cheap"].in_reach
    assert (found.available_up_kw, found.assumed_kw) == approx((100, max(70, then_kw)), abs=0.1)
    given_kw += two.run(11, then_kw)
    assert max(given_kw) < max(70, then_kw) + 1
    assert two.given_kw() == approx([0, then_kw], abs=0.5)
    two.sites["cheap"].is_linked = True
    assert two.run(5, then_kw)[-3:] == approx([then_kw] * 3, abs=1)


def test_a_shortfall_is_moved_within_five_seconds_and_back_after_recovery(two):
    two.run(5, 100)
    physics, fault = (
        two.sites["cheap"].simulation.physics,
        Fault(device="unit", kind="derated", to_pct=40),
    )
    physics.begin(fault)
    assert two.run(30, 100)[4:] == approx([100] * 26, abs=5)
    physics.end(fault)
    assert two.run(100, 100) == approx([100] * 100, abs=10)
    assert two.given_kw() == approx([100, 0], abs=0.5)


def test_a_site_that_refuses_is_replaced_at_once(two):
    answer = two.follower.note_answer
    two.sites["cheap"].take = lambda *_: None
    two.follower.note_answer = lambda now, each, _: answer(now, each, each.site != "cheap")
    assert two.run(20, 60)[2:] == approx([60] * 18, abs=0.5)
    assert two.standing().available_up_kw == 100


def test_a_battery_stands_in_until_a_slow_generator_has_arrived():
    keys = f"max_kw = 100\n{costs(0.01)}model = {{ dead_time_s = 4, lag_s = 3 }}"
    trial = Trial(VirtualSite("set", "generator", keys, {"afrr_up": 100}), battery("bess"))
    assert trial.run(45, 80)[1:] == approx([80] * 44, abs=8)
    assert trial.given_kw() == approx([80, 0], abs=0.5)


def test_a_nearly_empty_battery_is_spared_until_it_is_needed():
    low = battery("low", 0.01, "model.start_soc_pct = 10", kwh=100)
    trial = Trial(low, battery("full"))
    trial.run(3, 90)
    # 5 kWh above its minimum keep up 20 kW for a quarter of an hour.
    assert trial.given_kw() == approx([20, 70], abs=1)
    assert trial.run(3, 190)[-1] == approx(190, abs=0.5)


def test_of_equal_batteries_the_fuller_gives_more_and_takes_less():
    trial = Trial(*(battery(f"at{pct}", more=f"model.start_soc_pct = {pct}") for pct in (30, 70)))
    for power_kw in (80, -80):
        trial.run(3, power_kw)
        emptier_kw, fuller_kw = trial.given_kw()
        assert fuller_kw > emptier_kw + 20
        assert fuller_kw + emptier_kw == approx(power_kw, abs=0.5)


def test_an_area_follows_its_own_signal_and_the_rest_the_pools(two):
    two.fleet.book = replace(two.fleet.book, areas={"dear": frozenset({"FI"})})
    two.run(3, FI=150)
    assert two.given_kw() == approx([0, 100], abs=0.5)
    two.run(3, -30, FI=40)
    assert two.given_kw() == approx([-30, 40], abs=0.5)
    assert [two.standing(area).held_up_kw for area in ("FI", None, "SE")] == [100, 100, 0]


def test_mfrr_keeps_to_the_gateways_ramp_though_the_meters_are_noisy():
    tables = "products.mfrr_up.ramp_s = 60"
    sites = (battery(name, 0.05, "bench.noise_kw = 1.5", "mfrr", 100, tables) for name in "ab")
    given_kw = Trial(*sites, product="mfrr").run(90, 120)
    assert given_kw == approx([min(120, 2 * second) for second in range(90)], abs=5)


def ramping(*ramps_s):
    """The first site is the cheaper, and gives 60 kW."""
    sites = (
        battery(name, cost, product="mfrr", tables=f"products.mfrr_up.ramp_s = {ramp_s}")
        for name, cost, ramp_s in zip("ab", (0.05, 0.09), ramps_s, strict=True)
    )
    trial = Trial(*sites, product="mfrr")
    trial.run(ramps_s[0] + 3, 60)
    return trial


@pytest.mark.parametrize("ramps_s", [(10, 40), (40, 10)])
def test_a_handover_between_unequal_ramps_keeps_the_total(ramps_s):
    trial = ramping(*ramps_s)
    frames = trial.sites["b"].heard.frames
    free = frames["unit"].cost.model_copy(update={"up_cost_per_kwh": 0.0})
    frames["unit"] = frames["unit"].model_copy(update={"cost": free})
    trial.sites["b"].send_frames = lambda now: None
    assert trial.run(45, 60) == approx([60] * 45, abs=3)
    assert trial.given_kw() == approx([0, 60], abs=0.5)


def test_a_quick_site_replaces_a_lost_one_as_that_ramps_down():
    trial = ramping(40, 10)
    trial.sites["a"].is_linked = trial.sites["a"].heard.online = False
    assert trial.run(55, 60) == approx([60] * 55, abs=3)
    assert trial.given_kw() == approx([0, 60], abs=0.5)


def test_a_gateway_that_does_not_tell_its_ramp_has_the_default():
    site = Site(frames={"battery": frame("s", "battery", -100, 100)})
    assert holdings("mfrr", Book(), {"s": site}, ["s"], 0.0, EPOCH_S)["s"].sides[1].ramp_s == 600


def seen(age_s=0.0, **changes):
    products = {"afrr_up": {"sold_kw": 50, "maintained_kw": 50, "activation_kw": 30}}
    sample = {"time": rfc3339(EPOCH_S - age_s), "power_kw": 35, "setpoint_kw": 40}
    sample |= {"products": products, "ders": {"a": {"power_kw": 35}}} | changes
    site = Site(online=True, live=Heard(0.0, json.dumps(sample).encode()))
    book = Book({"afrr_up": [Span("o", 50, "s", 50, 0, math.inf)]})
    return holdings("afrr", book, {"s": site}, (), 0.0, EPOCH_S)["s"].report


def test_only_a_fresh_and_whole_sample_counts_as_a_measurement():
    assert seen().measured_kw == 25
    assert seen(ders={"a": {"power_kw": 35}, "b": {"power_kw": None}}).measured_kw is None
    assert seen(age_s=20) is None
    for broken in ({"time": 4}, {"products": 7}, {"ders": {"a": None}}, {"time": "soon"}):
        assert seen(**broken) is None
