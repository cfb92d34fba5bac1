from pytest import approx

from gateway.control.products.frr import AfrrRules
from tests.control.script import Script, battery


def test_afrr_follows_its_signal_both_ways_with_or_without_a_frequency():
    script = Script(battery(baseline_kw=5), afrr_up=30, afrr_down=30)
    for hz, kw in ((50.0, 20), (None, -12), (None, 0)):
        script.activate(afrr=kw)
        assert script.hold(hz).setpoint_kw == 5 + kw
        assert script.maintained() == {"afrr_up": 30, "afrr_down": 30}


def test_afrr_with_a_ramp_takes_that_long_for_its_capacity():
    script = Script(rules={"afrr_up": AfrrRules(ramp_s=300)}, afrr_up=30)
    script.hold(50.0)
    script.activate(afrr=15)
    assert script.hold(50.0, 100).setpoint_kw == approx(10)
    assert script.hold(50.0, 100).setpoint_kw == approx(15)


def test_mfrr_ramps_over_ten_minutes_in_through_zero_and_out():
    script = Script(mfrr_up=60, mfrr_down=60)
    script.hold(50.0)
    for kw, halfway_kw in ((40, 20), (-20, 10), (0, -10)):
        script.activate(mfrr=kw)
        assert script.hold(50.0, 300, 0.5).setpoint_kw == approx(halfway_kw)
        assert script.hold(50.0, 301, 0.5).setpoint_kw == approx(kw)


def test_short_of_headroom_fcr_d_goes_first_then_ffr_fcr_n_and_frr():
    sold = {"afrr_up": 30, "fcr_n": 20, "ffr": 25, "fcr_d_up": 25}
    for kw, left in ((90, (30, 20, 25, 15)), (60, (30, 20, 10, 0)), (25, (25, 0, 0, 0))):
        script = Script(battery(kw=kw), **sold)
        script.activate(afrr=30)
        decision = script.hold(49.4, 1)
        assert script.maintained() == dict(zip(sold, left, strict=True))
        assert decision.activations_kw == approx(dict(zip(sold, left, strict=True)))


def test_opposite_activations_cancel_before_anything_is_cut():
    script = Script(battery(kw=50), fcr_n=20)
    script.activate(afrr=65)
    decision = script.hold(50.1)
    assert (decision.setpoint_kw, decision.shortfall_kw) == approx((45, 0))
