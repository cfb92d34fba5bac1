import pytest
from pytest import approx

from tests.control.script import Script, battery


def continental(soc_pct):
    script = Script(battery(kw=130, kwh=200), fcr_ce=100)
    script.values["bess"]["soc_pct"] = soc_pct
    return script


@pytest.mark.parametrize(
    ("hz", "kw"), [(49.99, 0), (50.01, 0), (49.98, 10), (50.1, -50), (49.8, 100), (50.4, -100)]
)
def test_the_line_runs_through_nominal_outside_the_dead_band(hz, kw):
    assert continental(50).hold(hz).setpoint_kw == approx(kw)


@pytest.mark.parametrize(("hz", "kw"), [(50.1, -60), (50.008, -4.8), (49.992, 0), (49.9, 50)])
def test_a_low_battery_overfulfils_only_where_that_charges_it(hz, kw):
    assert continental(20).hold(hz).activations_kw["fcr_ce"] == approx(kw)


def test_it_recharges_with_a_quarter_of_its_capacity_but_not_against_a_grid_in_alert():
    script = continental(20)
    assert script.hold(49.93, 301, 0.5).baseline_kw == approx(-25)
    assert script.hold(49.93, 598, 0.5).baseline_kw == approx(-25)
    assert script.hold(49.93, 303, 0.5).baseline_kw == 0
    assert script.hold(49.97, 301, 0.5).baseline_kw == approx(-25)


def test_nearly_empty_it_moves_to_reserve_mode_and_answers_only_changes():
    script = continental(8)
    assert script.hold(49.9, 301, 0.5).activations_kw["fcr_ce"] == approx(0, abs=1e-6)
    assert script.hold(49.88, 0.1).activations_kw["fcr_ce"] == approx(10, abs=0.1)
    assert script.maintained() == {"fcr_ce": 0}
