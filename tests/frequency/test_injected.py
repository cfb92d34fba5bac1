import math

import pytest

from gateway.frequency.injected import InjectedSource, MeterPath


def shown(meter, to_hz, step_at_s):
    """What control sees each millisecond after a step from 50 Hz."""
    source = InjectedSource(meter, 50, 0, 50)
    for tenth in range(20):
        source.follow(tenth / 10, 50)
    return [source.follow(step_at_s + ms / 1000, to_hz).hz for ms in range(1600)]


@pytest.mark.parametrize("step_at_s", [2, 2.13])
@pytest.mark.parametrize(
    ("meter", "late_s"),
    [
        (MeterPath(0.25), 0.25),
        (MeterPath(0.02, refresh_s=1), 1.02),
        (MeterPath(0.1, refresh_s=0.2, delay_s=0.4), 0.7),
    ],
)
def test_a_step_shows_as_late_as_the_meter_can_make_it(meter, late_s, step_at_s):
    assert shown(meter, 49.9, step_at_s).index(49.9) / 1000 == pytest.approx(late_s, abs=0.002)


def test_the_signal_is_rounded_to_the_meters_steps():
    assert set(shown(MeterPath(0.1, step_hz=0.1), 49.96, 2)) == {50}
    assert shown(MeterPath(0.1, step_hz=0.01), 49.964, 2)[-1] == 49.96


def test_a_lag_is_of_the_first_order():
    after_a_lag_hz = shown(MeterPath(0.01, lag_s=1), 49.9, 2)[1000]
    assert after_a_lag_hz == pytest.approx(49.9 + 0.1 / math.e, abs=5e-4)
