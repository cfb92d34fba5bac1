from itertools import pairwise

from pytest import approx

from gateway.control.products.fcr_d import FcrDRules
from tests.control.script import Script


def static(**sold):
    return Script(rules=dict.fromkeys(sold, FcrDRules(static=True)), **sold)


def test_a_new_volume_applies_at_once_also_in_a_disturbance():
    script = Script(fcr_d_up=40)
    assert script.hold(49.7).setpoint_kw == approx(20)
    script.sell(fcr_d_up=10)
    assert script.hold(49.7, 0.1).setpoint_kw == approx(5)


def test_fcr_n_ends_at_once_and_fcr_d_carries_on_until_the_frequency_is_back():
    script = Script(fcr_n=20, fcr_d_up=40)
    script.hold(49.7)
    script.sell()
    assert script.hold(49.7, 0.1).setpoint_kw == approx(20)
    assert script.hold(49.6, 60).setpoint_kw == approx(30)
    assert script.maintained() == {}
    assert script.hold(49.91).setpoint_kw == 0
    assert script.hold(49.7).setpoint_kw == 0


def test_a_delivery_that_ends_at_rest_answers_no_later_disturbance():
    script = Script(fcr_d_down=40)
    script.hold(50.05)
    script.sell()
    script.hold(50.05, 0.1)
    assert script.hold(50.25).setpoint_kw == 0


def test_carrying_on_ramps_off_over_five_minutes_from_a_quarter_of_an_hour():
    script = Script(fcr_d_up=40)
    script.hold(49.5)
    script.sell()
    assert script.hold(49.5, 900, 0.5).setpoint_kw == approx(40)
    assert script.hold(49.5, 150, 0.5).setpoint_kw == approx(20, abs=0.1)
    assert script.hold(49.5, 151, 0.5).setpoint_kw == 0


def test_static_fcr_d_holds_its_deepest_activation_and_keeps_the_rest_available():
    script = static(fcr_d_up=40)
    assert script.hold(49.7).setpoint_kw == approx(20)
    assert script.hold(49.85, 120).setpoint_kw == approx(20)
    assert script.hold(49.95, 59).setpoint_kw == approx(20)
    assert script.hold(49.5).setpoint_kw == approx(40)


def test_static_release_begins_after_an_unbroken_minute_and_is_gentle():
    script = static(fcr_d_down=40)
    script.hold(50.5)
    script.hold(50.0, 50)
    script.hold(50.11, 1)
    powers = [script.hold(50.0, 1).setpoint_kw for _ in range(900)]
    assert powers[58] == approx(-40)
    assert powers[61] > -40
    assert powers[-1] == 0
    assert max(b - a for a, b in pairwise(powers[::10])) <= 0.25 * 40


def test_static_release_pauses_in_a_new_disturbance():
    script = static(fcr_d_up=40)
    script.hold(49.5)
    script.hold(50.0, 80)
    before_kw = script.hold(49.8, 0.1).setpoint_kw
    assert 10 < before_kw < 40
    assert script.hold(49.8, 30).setpoint_kw == before_kw


def test_a_lost_frequency_lets_a_static_activation_go():
    script = static(fcr_d_up=40)
    script.hold(49.5)
    assert script.hold(None).setpoint_kw == 0
    assert script.hold(50.0).setpoint_kw == 0
