import math

import pytest

from gateway.frequency.source import Quality, Source, SourceSpec


def source(poll_s=0.02, nominal_hz=50.0, **spec):
    return Source(SourceSpec("main", poll_s, **spec), nominal_hz)


def believed(values, poll_s=0.02):
    meter = source(poll_s)
    seen = []
    for index, hz in enumerate(values):
        meter.observe(index * poll_s, hz)
        seen.append(meter.hz if meter.quality(index * poll_s) is Quality.GOOD else None)
    return seen


def test_changes_up_to_a_quarter_hertz_pass_at_once_and_unsmoothed():
    values = [50.0, 49.75, 49.999, 50.1, 49.85]
    assert believed(values) == values


def test_a_spike_is_never_believed():
    assert believed([50.0, *[49.0] * 12, 50.01]) == [50.0] * 13 + [50.01]


def test_a_jump_is_believed_once_it_has_lasted_250_ms():
    assert believed([50.0, *[49.5] * 7], poll_s=0.05) == [50.0] * 6 + [49.5] * 2


def test_a_jump_that_keeps_falling_is_believed():
    assert believed([50.0, 49.7, 49.4, 49.1], poll_s=1) == [50.0, 50.0, 49.4, 49.4]


def test_spikes_to_either_side_do_not_add_up_and_leave_the_value_to_go_stale():
    seen = believed([50.0, *[49.0, 51.0] * 30])
    assert set(seen) == {50.0, None}
    assert seen[-1] is None


def test_one_reading_given_twice_does_not_outlast_the_gate():
    meter = source()
    meter.observe(0.0, 50.0)
    meter.observe(0.1, 49.0)
    meter.observe(0.1, 49.0)
    assert (meter.hz, meter.quality(0.9)) == (50.0, Quality.GOOD)


def test_two_spikes_with_silence_between_them_are_no_jump():
    meter = source()
    for at_s, hz in ((0, 50.0), (0.02, 49.0), (5, 49.0)):
        meter.observe(at_s, hz)
    assert meter.quality(5) is Quality.STALE


@pytest.mark.parametrize("bad", [None, math.nan, math.inf, 0.0, -50.0, 44.9, 55.1, 655.35])
def test_an_impossible_value_is_ridden_through_once_and_condemns_the_source_if_it_lasts(bad):
    assert believed([49.9, bad, 49.91]) == [49.9, 49.9, 49.91]
    assert believed([49.9, *[bad] * 5, 49.91], poll_s=0.1) == [49.9] * 4 + [None] * 2 + [49.91]


def test_a_condemned_source_does_not_come_back_with_its_old_value():
    assert believed([50.0, *[None] * 4, 49.5], poll_s=0.1)[-2:] == [None, None]


@pytest.mark.parametrize(("poll_s", "stale_after_s"), [(0.02, 1.0), (1.0, 3.0)])
def test_a_reading_is_stale_after_a_second_or_three_polls(poll_s, stale_after_s):
    meter = source(poll_s)
    assert meter.quality(0) is Quality.ABSENT
    meter.observe(0, 50.0)
    assert meter.quality(stale_after_s - 0.01) is Quality.GOOD
    assert meter.quality(stale_after_s + 0.01) is Quality.STALE


def test_a_value_unchanged_for_120_s_is_frozen_until_it_moves():
    assert believed([49.95] * 121 + [49.951], poll_s=1)[-3:] == [49.95, None, 49.951]


def test_a_bench_can_allow_a_constant_value():
    meter = source(frozen_after_s=None)
    for second in range(500):
        meter.observe(second, 50.0)
    assert meter.quality(499) is Quality.GOOD


def test_plausibility_follows_the_nominal_frequency():
    meter = source(nominal_hz=60)
    meter.observe(0, 50.0)
    assert meter.quality(0) is Quality.IMPLAUSIBLE
    meter.observe(0.02, 59.9)
    assert meter.quality(0.02) is Quality.GOOD
