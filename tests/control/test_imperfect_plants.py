"""True power at the connection, on plants that are not what the site file says."""

import math
import random

import pytest
from pytest import approx

from gateway.control.active_orders import Limit, Orders
from gateway.control.controller import Controller
from tests.control.imperfect import NOISY, WEAK, Imperfect, fault, grid_meter
from tests.control.mixed import BATTERY, PV, relay

FCR_D = "[reserves]\nfcr_d_up_kw = 60\n"
EVENT = {10: 49.4}
TWO = {"a": BATTERY + NOISY, "b": BATTERY + NOISY}
CHARGER = 'kind = "ev_charger"\nmin_kw = -11\nmax_kw = -4.2\n'
GENERATOR = 'kind = "generator"\nmin_kw = 20\nmax_kw = 80\nmodel = { dead_time_s = 1, lag_s = 1 }\n'


@pytest.fixture
def site(tmp_path):
    return lambda *arguments, **script: Imperfect(tmp_path, *arguments, **script)


def assert_meets_the_step(plant, at_s, from_kw, step_kw, settling_s=5):
    wanted_kw = from_kw + step_kw
    assert max((kw - wanted_kw) / step_kw for kw in plant.kw(at_s, at_s + 20)) <= 0.1
    assert plant.seconds_off(at_s + settling_s, at_s + 20, wanted_kw, 0.05 * abs(step_kw)) == 0
    assert plant.mean_kw(at_s + 15, at_s + 20) == approx(wanted_kw, abs=0.02 * abs(step_kw))


@pytest.mark.parametrize("error_pct", [-10, -4, 8])
@pytest.mark.parametrize("refresh_s", [0.2, 1.0])
def test_a_gain_error_and_a_standby_loss_are_trimmed(site, error_pct, refresh_s):
    bench = f"gain_error_pct = {error_pct}, standby_kw = 1.5, noise_kw = 0.2"
    plant = site(FCR_D, {"bess": f"{BATTERY}bench = {{ {bench}, refresh_s = {refresh_s} }}"}, EVENT)
    assert plant.mean_kw(8, 10) == approx(0, abs=0.5)
    assert_meets_the_step(plant, 10, 0, 60)
    assert (plant.state(), plant.codes()) == ("delivering", set())


@pytest.mark.parametrize(
    "bench",
    [
        "dead_time_s = 0.0, lag_s = 0.0",
        "dead_time_s = 0.3, lag_s = 0.6, noise_kw = 0.5",
        "dead_time_s = 1.6, lag_s = 4.0, refresh_s = 1.0, noise_kw = 0.1",
        "ramp_kw_per_s = 10.0, refresh_s = 0.2, noise_kw = 0.2",
        "refresh_s = 1.0, delay_s = 1.0, means = true, noise_kw = 0.2",
    ],
)
def test_a_der_that_gives_what_it_is_asked_is_never_trimmed(site, bench):
    chance = random.Random(1)
    hz = {chance.uniform(0, 120): 50 + chance.uniform(-0.12, 0.12) for _ in range(14)}
    plant = site("[reserves]\nfcr_n_kw = 60", {"bess": f"{BATTERY}bench = {{ {bench} }}"}, hz)
    for row in range(5, 1200, 5):
        plant.until(row / 10)
        rule_kw = 60 * min(max((50 - plant.decision.frequency.hz) / 0.1, -1), 1)
        assert plant.decision.setpoints_kw["bess"] == approx(rule_kw)


def test_an_error_beyond_the_bound_of_the_trim_is_reported(site):
    plant = site(FCR_D, {"bess": BATTERY + NOISY + "bench.gain_error_pct = -20"}, EVENT).until(25)
    assert plant.decision.setpoints_kw["bess"] == approx(60 + 0.02 * 100 + 0.12 * 60)
    assert plant.sample()["ders"]["bess"]["request_kw"] == 60
    assert plant.maintained() == approx(plant.power_kw, rel=0.02)
    assert plant.sample()["power_error_kw"] == approx(0.8 * 69.2 - 60, abs=1)
    assert plant.state() == "reduced"
    assert plant.codes() == {"der_not_following", "delivery_error", "capacity_short"}


SLOW = BATTERY + "up_cost_per_kwh = 0\nmodel = { dead_time_s = 1, lag_s = 1 }"
DEAR = BATTERY + "up_cost_per_kwh = 2"
FEEBLE = BATTERY + "bench.gain_error_pct = -25"


def test_a_slower_der_makes_up_for_an_error_that_no_trim_removes(site):
    plant = site(FCR_D, {"slow": SLOW, "weak": FEEBLE}, EVENT)
    assert plant.mean_kw(20, 25) == approx(60, rel=0.02)


def test_a_battery_that_trips_at_a_faint_setpoint_is_made_up_for(site):
    ders = {"large": BATTERY.replace("100", "1000") + "up_cost_per_kwh = 1", "small": BATTERY}
    ders["small"] += "up_cost_per_kwh = 0"
    trip = [fault("large", "tripped", 20)]
    plant = site("[reserves]\nfcr_d_up_kw = 120", ders | {"spare": DEAR}, EVENT, faults=trip)
    assert plant.until(19).decision.setpoints_kw["large"] == approx(20, abs=1)
    assert plant.seconds_off(25, 40, 120, 0.05 * 120) == 0


def test_slow_pv_whose_limit_was_wide_open_is_not_given_up_just_before_it_moves(site):
    slow = PV.replace("100", "200") + "bench = { dead_time_s = 2, lag_s = 1.5 }"
    plant = site("[reserves]\nfcr_d_down_kw = 50", {"quick": PV, "slow": slow}, {10: 50.6})
    assert min(plant.kw(10, 30)) >= 160 - 1.1 * 50
    assert plant.mean_kw(25, 30) == approx(160 - 50, abs=1)


def test_a_small_lack_starts_no_slow_generator_for_which_the_limit_holds_a_battery_back(site):
    engine = (
        'kind = "generator"\nmin_kw = 40\nmax_kw = 100\nmodel = { dead_time_s = 10, lag_s = 6 }'
    )
    tables = "[connection]\nexport_kw = 105\n[reserves]\nfcr_d_up_kw = 105"
    plant = site(tables, {"a": BATTERY, "engine": engine}, EVENT)
    assert min(plant.kw(13, 40)) >= 99


def test_wind_takes_no_share_from_pv_of_the_same_cost(site):
    wind = PV.replace('"pv"', '"wind"') + "model.dead_time_s = 1.5\nmodel.lag_s = 1.5"
    plant = site("[reserves]\nfcr_d_down_kw = 20", {"roof": PV, "mast": wind}, {10: 50.6})
    before_kw = plant.until(9).plants["mast"].power_kw
    assert plant.until(60).plants["mast"].power_kw == approx(before_kw)


@pytest.mark.parametrize(
    ("ders", "code"),
    [({"slow": SLOW, "weak": FEEBLE}, "der_not_following"), ({"weak": FEEBLE}, "delivery_error")],
)
def test_a_reload_clears_no_error_and_cuts_no_hand_over_short(site, ders, code):
    plant = site(FCR_D, ders, EVENT).until(20)
    before = plant.decision.setpoints_kw, plant.codes()
    assert code in before[1]
    plant.controller = Controller(plant.site.spec(), plant.controller)
    assert (plant.until(20.3).decision.setpoints_kw, plant.codes()) == (
        approx(before[0], abs=1),
        before[1],
    )


def test_capacity_is_what_a_weak_battery_gives_at_its_full_setpoint(site):
    plant = site("[reserves]\nfcr_d_up_kw = 100", {"bess": BATTERY + WEAK}, {10: 49.7, 20: 50})
    assert plant.until(30).maintained() == approx(92 - 1.5, rel=0.02)


@pytest.mark.parametrize(("factor", "settling_s"), [(1, 5), (3, 7), (1 / 3, 7)])
def test_curtailed_pv_and_a_battery_keep_to_the_export_limit(site, factor, settling_s):
    pv = f"{PV}bench = {{ dead_time_s = {factor / 2}, lag_s = {factor / 2}, refresh_s = 1.0 }}"
    tables = FCR_D + grid_meter(1, 0, "export_kw = 80")
    plant = site(tables, {"roof": pv, "bess": BATTERY + NOISY}, {25: 49.4})
    assert_meets_the_step(plant, 25, 20, 60, settling_s)
    assert max(plant.kw(25, 60)) <= 80 + 0.02 * 60


@pytest.mark.parametrize("delay_s", [0, 1, 3])
@pytest.mark.parametrize("battery", [NOISY, WEAK])
def test_an_import_limit_settles_behind_a_slow_meter(site, delay_s, battery):
    tables = grid_meter(2, delay_s, "import_kw = 100")
    plant = site(tables, {"bess": BATTERY + battery}, load={0: -95, 10: -170})
    assert plant.seconds_off(22, 50, -100, 1.5) == 0
    assert max(plant.kw(10, 50)) <= -100 + 1.5
    assert plant.codes() == set()


def test_a_limit_that_no_der_can_keep_is_reported_from_the_meter(site):
    tables, trip = grid_meter(1, 0, "import_kw = 100"), fault("bess", "tripped", 10, 6)
    plant = site(tables, {"bess": BATTERY + NOISY}, load={0: -160}, faults=[trip])
    assert plant.until(9).codes() == set()
    assert "connection_limit" in plant.until(15).codes()
    assert plant.seconds_off(18, 30, -100, 1.5) == 0
    assert plant.codes() == set()


def test_a_frozen_grid_meter_does_not_wind_the_battery_up(site):
    tables, frozen = grid_meter(0.2, 0, "import_kw = 100"), fault("grid", "frozen", 10.45)
    plant = site(tables, {"bess": BATTERY + NOISY}, load={0: -80, 10: -160}, faults=[frozen])
    assert plant.mean_kw(30, 40) == approx(-100, abs=3)
    assert plant.codes() == {"connection_meter"}


@pytest.mark.parametrize("kind", [{"kind": "tripped"}, {"kind": "derated", "to_pct": 10}])
def test_a_battery_that_fails_is_made_up_for_and_counted_again(site, kind):
    failure = fault("a", at_s=20, for_s=15, **kind)
    plant = site("[reserves]\nfcr_d_up_kw = 160", TWO, {10: 49.7}, faults=[failure])
    assert plant.seconds_off(25, 34, 80, 4) == 0
    assert plant.maintained() == approx(100 + kind.get("to_pct", 0), abs=2)
    assert max(plant.kw(34, 38)) <= 88
    assert (plant.maintained(), plant.codes()) == (160, set())


@pytest.mark.parametrize("tables", ["", grid_meter(1, 1)])
def test_a_silent_battery_is_replaced_when_it_reverts_and_not_before(site, tables):
    plant = site(FCR_D + tables, TWO, EVENT, faults=[fault("a", "silence", 15)])
    assert plant.seconds_off(15, 45, 60, 3) <= 1.5
    assert (plant.plants["a"].power_kw, plant.codes()) == (approx(0, abs=0.1), {"der_offline"})


def test_the_grid_meter_shows_that_a_silent_battery_has_stopped(site):
    faults = [fault("a", "silence", 15), fault("a", "tripped", 15)]
    plant = site(FCR_D + grid_meter(1, 0), TWO, EVENT, faults=faults)
    assert plant.seconds_off(20, 45, 60, 3) == 0


def test_a_frozen_power_register_is_not_made_up_for_and_offers_no_capacity(site):
    plant = site(
        "[reserves]\nfcr_d_up_kw = 160", TWO, {10: 49.7}, faults=[fault("a", "frozen_power", 6)]
    )
    assert_meets_the_step(plant, 10, 0, 80)
    assert (plant.maintained(), plant.codes()) == (100, {"der_value_missing", "capacity_short"})


@pytest.mark.parametrize(("dead_time_s", "lag_s", "ffr_kw"), [(0.1, 0.2, 50), (1.0, 1.0, 0)])
def test_speed_is_measured_on_a_step_and_decides_ffr_capacity(site, dead_time_s, lag_s, ffr_kw):
    bench = f"{NOISY}bench.dead_time_s = {dead_time_s}\nbench.lag_s = {lag_s}"
    plant = site("[reserves]\nffr_kw = 50\nfcr_n_kw = 40", {"bess": BATTERY + bench}, {10: 49.85})
    der = plant.until(9).controller.ders[0]
    assert (der.spec.response.source, plant.maintained("ffr")) == ("default", 50)
    plant.until(25)
    assert (der.spec.response.source, plant.maintained("ffr")) == ("measured", ffr_kw)
    assert der.spec.delay_s == approx(dead_time_s + 3 * lag_s, rel=0.15)


@pytest.mark.parametrize(("late_s", "ffr_kw"), [(0.0, 50), (1.0, 0)])
def test_smooth_moves_show_that_a_battery_is_too_slow_for_ffr(site, late_s, ffr_kw):
    bench = f"{WEAK}bench.dead_time_s = {0.1 + late_s}\nbench.lag_s = {0.2 + late_s}"
    hz = {n / 5: 50 + 0.06 * math.sin(n / 40) for n in range(1000)}
    plant = site("[reserves]\nffr_kw = 50\nfcr_n_kw = 30", {"bess": BATTERY + bench}, hz)
    assert plant.until(200).maintained("ffr") == ffr_kw


def test_a_dead_battery_is_not_sold_again_until_it_answers(site):
    plant = site(
        FCR_D, {"bess": BATTERY}, {10: 49.6, 30: 50}, faults=[fault("bess", "tripped", 0, 950)]
    )
    plant.advance(949)
    assert plant.maintained() == 0
    plant.advance(953)
    assert plant.maintained() == 60


def test_a_derating_is_not_taken_for_a_gain_error(site):
    hz, derating = {5: 49.4, 15: 50, 30: 49.4}, fault("a", "derated", 10, 10, to_pct=20)
    plant = site("[reserves]\nfcr_d_up_kw = 150", TWO, hz, faults=[derating])
    assert_meets_the_step(plant, 30, 0, 150)


@pytest.mark.parametrize("profile", ["", "# plant.toml"])
def test_pv_is_opened_again_as_soon_as_an_activation_ends(site, profile):
    ders = {"roof": PV + profile, "bess": BATTERY.replace("_kw = -100", "_kw = -20")}
    cloud = [{"device": "roof", "at_s": s, "available_kw": kw} for s, kw in ((20, 20), (30, 80))]
    plant = site("[reserves]\nfcr_d_down_kw = 60", ders, {10: 50.6, 40: 50}, weather=cloud)
    assert plant.seconds_off(45, 50, 80, 3) == 0
    assert plant.plants["bess"].power_kw == approx(0, abs=0.5)


@pytest.mark.parametrize("lag_s", [0.0, 0.1])
def test_pv_that_is_faster_than_its_model_is_not_taken_for_a_cloud(site, lag_s):
    pv = f"{PV}bench = {{ dead_time_s = 0.0, lag_s = {lag_s} }}\n# plant.toml"
    plant = site("[reserves]\nfcr_d_down_kw = 50", {"roof": pv}, {10: 50.6})
    assert_meets_the_step(plant, 10, 80, -50)


def test_weak_pv_that_is_held_at_its_guessed_sun_is_not_wound_down(site):
    slow = "model.dead_time_s = 1\nmodel.lag_s = 2\nbench = { gain_error_pct = -6, noise_kw = 0.1 }"
    ders = {"field": f"{PV}{slow}\n# plant.toml", "roof": PV}
    plant = site("[reserves]\nfcr_d_down_kw = 30", ders, {10: 50.6})
    assert plant.mean_kw(55, 60) == approx(160 - 30, abs=1)


def test_registers_whose_noise_stops_are_frozen_also_while_nothing_moves(site):
    faults = [fault("grid", "frozen", 30), fault("a", "frozen_power", 30)]
    plant = site(FCR_D + grid_meter(0.2, 0), TWO, EVENT, load={0: -50}, faults=faults)
    assert plant.until(29).codes() == set()
    assert plant.until(45).codes() == {"connection_meter", "der_value_missing"}
    assert plant.decision.setpoints_kw == approx({"a": 0, "b": 60}, abs=0.1)


def test_idle_chargers_take_turns_where_there_is_room_for_one(site):
    away = [fault("a", "tripped", 0), fault("b", "tripped", 0, 40), fault("c", "tripped", 0)]
    tables = grid_meter(0.2, 0, "import_kw = 28")
    plant = site(tables, dict.fromkeys("abc", CHARGER), load={0: -20}, faults=away)
    assert plant.mean_kw(140, 150) == approx(-28, abs=0.5)
    assert min(plant.kw(10, 150)) >= -29


def test_an_empty_charger_does_not_make_the_battery_buy_power(site):
    ders = {"car": CHARGER + "bench.gain_error_pct = -100", "bess": BATTERY}
    hz = {n / 2: 50 + (n % 3 - 1) / 1000 for n in range(120)}
    plant = site("[reserves]\nfcr_n_kw = 10", ders, hz).until(60)
    assert max(abs(each["bess"]) for each in plant.setpoints) <= 0.3
    assert (plant.decision.setpoints_kw["car"], plant.decision.baseline_kw) == (-11, 0)
    assert plant.codes() == set()


@pytest.mark.parametrize(("asked_kw", "given_kw"), [(8, 0), (17, 0), (19, 20), (30, 30)])
def test_a_generator_starts_only_for_nearly_its_minimum(site, asked_kw, given_kw):
    plant = site("", {"diesel": GENERATOR})
    plant.orders = Orders({"afrr_up": asked_kw}, {"afrr": asked_kw})
    assert plant.mean_kw(30, 31) == approx(given_kw, abs=0.01)
    assert plant.maintained("afrr_up") == min(asked_kw, given_kw)


def test_a_relay_does_not_overshoot_what_a_continuous_der_can_give(site):
    plant = site("", {"heater": relay("up_cost_per_kwh = 0"), "bess": BATTERY})
    plant.orders = Orders(activation_kw={"afrr": 6})
    assert plant.until(30).decision.setpoints_kw == approx({"heater": -10, "bess": 6})


def test_a_der_that_an_order_pins_gives_way_to_the_grid_limit_last(site):
    plant = site("", TWO)
    for export_kw, setpoints_kw in ((20, {"a": 90, "b": -70}), (-30, {"a": 70, "b": -100})):
        plant.orders = Orders(fixed_kw={"a": 90}, limits=(Limit(500, export_kw, "test"),))
        assert plant.until(plant.now + 10).decision.setpoints_kw == approx(setpoints_kw)
