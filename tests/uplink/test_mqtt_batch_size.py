import pytest

from gateway.uplink.mqtt.batch_size import BatchSize


def wire_times_s(size, bytes_a_second, round_trip_s):
    times = []
    for _ in range(30):
        times.append(size.bytes / bytes_a_second)
        size.delivered(size.bytes, round_trip_s + times[-1])
    return times


@pytest.mark.parametrize("bytes_a_second", [4_000, 16_000, 64_000])
def test_batch_keeps_a_slow_link_for_at_most_a_second(bytes_a_second):
    assert max(wire_times_s(BatchSize(64_000), bytes_a_second, 0.3)) <= 1


def test_long_round_trip_alone_does_not_keep_batches_small():
    size = BatchSize(64_000)
    wire_times_s(size, 1e6, 0.8)
    assert size.bytes == 64_000


def test_batches_shrink_when_the_link_slows():
    size = BatchSize(64_000)
    wire_times_s(size, 1e6, 0.1)
    assert wire_times_s(size, 8_000, 0.1)[-1] <= 1


def test_small_batches_do_not_vouch_for_a_large_one():
    size = BatchSize(64_000)
    for _ in range(30):
        size.delivered(2000, 0.1)
    assert size.bytes <= 4000
