import math

import pytest
from pytest import approx

from gateway.config.devices import DerSettings, PlantModel
from hil.grid import Grid
from hil.plants.actuator import Actuator
from hil.plants.battery import Battery


def stepped(seconds, steps=1, **model):
    actuator = Actuator(PlantModel(**model), 0.0)
    actuator.command(0.0, 100.0)
    energy = sum(actuator.advance(seconds * (n + 1) / steps, -100, 100) for n in range(steps))
    return actuator.power_kw, energy


def test_nothing_moves_in_the_dead_time():
    assert stepped(0.49, dead_time_s=0.5) == approx((0, 0))


def test_the_lag_reaches_63_percent_after_one_time_constant():
    expected = 100 * (1 - 1 / math.e), 100 * 2 / math.e
    assert stepped(2.5, dead_time_s=0.5, lag_s=2) == approx(expected)


def test_the_ramp_limits_the_slope():
    assert stepped(3, dead_time_s=0, lag_s=0, ramp_kw_per_s=10) == approx((30, 45))


def test_the_length_of_a_step_does_not_matter():
    model = {"dead_time_s": 0.33, "lag_s": 1.0, "ramp_kw_per_s": 30}
    assert stepped(5, 1, **model) == approx(stepped(5, 500, **model))


@pytest.mark.parametrize(("kw", "soc_pct"), [(10, 50 - 10.4), (-10, 50 + 9.6), (100, 0)])
def test_losses_and_emptiness_show_in_the_charge(kw, soc_pct):
    settings = DerSettings.model_validate(
        {"kind": "battery", "profile": "", "address": "modbus-tcp://127.0.0.1"}
        | {"min_kw": -100, "max_kw": 100, "capacity_kwh": 100}
    )
    battery = Battery(settings, 0.0)
    battery.command(0.0, kw)
    for second in range(1, 3601):
        battery.advance(second)
    assert (battery.soc_pct, battery.power_kw) == approx((soc_pct, kw if soc_pct else 0), abs=0.01)


def test_a_trip_starts_at_the_swing_equations_slope_and_settles_on_the_droop():
    grid = Grid(lambda _: -1450.0)
    assert (grid.frequency_hz(0.05) - 50) / 0.05 == approx(-1450 * 50 / (2 * 120_000), rel=0.01)
    # 1450 = 600 + 1450 (df - 0.1) / 0.4 + 230 df
    assert grid.frequency_hz(300) == approx(50 - 1212.5 / 3855, abs=0.001)
