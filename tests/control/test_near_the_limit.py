"""True power on sites that run close to their grid limit, with slow or blind DERs."""

import pytest
from pytest import approx

from gateway.control.active_orders import Orders
from tests.control.imperfect import Imperfect
from tests.control.mixed import BATTERY, PV

LATE_CHARGER = """
kind = "ev_charger"
min_kw = -22
max_kw = -4.2
model = { dead_time_s = 2.5, lag_s = 0.8 }
bench = { dead_time_s = 7.5, lag_s = 2.4 }
"""
SMALL_BATTERY = BATTERY.replace("100\n", "2\n")
SLOW_PV = PV + "model.dead_time_s = 0.5\nmodel.lag_s = 0.5"


def blind_pv(sun_kw, error_pct):
    bench = f"bench = {{ gain_error_pct = {error_pct}, noise_kw = 0.05, refresh_s = 0.2 }}"
    return f'kind = "pv"\nmax_kw = 200\nmodel.available_kw = {sun_kw}\n{bench}\n# plant'


@pytest.mark.parametrize(
    "ders",
    [{"roof": PV}, {"roof": SLOW_PV, "bess": SMALL_BATTERY}],
    ids=["PV is the fastest", "PV is in the charger's tier"],
)
def test_pv_waits_at_the_export_limit_for_a_charger_that_is_slower_than_declared(tmp_path, ders):
    plant = Imperfect(tmp_path, "[connection]\nexport_kw = 60", ders | {"car": LATE_CHARGER})
    plant.orders = Orders(baselines_kw={"car": 0})
    assert plant.mean_kw(38, 40) == approx(60, abs=0.5)
    plant.orders = Orders()
    assert max(plant.kw(40, 70)) <= 61
    assert plant.plants["roof"].power_kw == approx(80, abs=1)


@pytest.mark.parametrize(
    ("suns_kw", "errors_pct", "room_kw"),
    [((150, 30), (-7, 0), 16), ((30, 150), (-6, 0), 5)],
    ids=["the large one is weak", "the small one is weak"],
)
def test_a_weak_pv_plant_is_not_wound_down_by_its_own_limit(tmp_path, suns_kw, errors_pct, room_kw):
    ders = dict(zip("ab", map(blind_pv, suns_kw, errors_pct), strict=True))
    plant = Imperfect(tmp_path, f"[connection]\nexport_kw = {180 + room_kw}", ders)
    assert max(plant.kw(0, 40)) <= 180 + room_kw
    assert plant.mean_kw(35, 40) == approx(180, abs=1)
