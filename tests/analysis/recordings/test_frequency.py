import tracemalloc
from itertools import accumulate

import pytest

from gateway.analysis.recordings import ReadOptions, RecordingError, read_frequency


def column(heading, cells):
    return f"t;{heading}\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))


def hz(recording):
    return [reading.hz for reading in recording]


@pytest.mark.parametrize(
    ("heading", "cells", "unit"),
    [
        ("Value", ["49950", "50010"], None),
        ("f (mHz)", ["49 950", "50 010"], None),
        ("Value", ["49,950", "50,010"], None),
        ("Frequency deviation [mHz]", ["-50", "10"], None),
        ("f", ["\uff14\uff19.\uff19\uff15", "50.01"], None),
        ("df_hz", ["\u22120,05", "0,01"], None),
        ("Value", ["-50", "10"], "deviation-mhz"),
        ("Value", ["-0.05", "0.01"], "deviation-hz"),
        ("f (mHz)", ["49950", "50010"], "hz"),
        ("f (Hz)", ["49.95", "50.01"], "deviation-mhz"),
        ("f (mHz)", ["-50", "10"], "deviation-hz"),
        ("FREQUENCE(EN mHz)", ["49950", "50010"], "hz"),
    ],
)
def test_readings_are_in_hz_whatever_the_unit(saved, heading, cells, unit):
    recording = read_frequency(saved(column(heading, cells)), ReadOptions(unit=unit))
    assert hz(recording) == pytest.approx([49.95, 50.01])


def test_deviation_counts_from_the_given_nominal(saved):
    path = saved(column("df (Hz)", ["-0.5"]))
    assert hz(read_frequency(path, nominal_hz=60)) == [59.5]


@pytest.mark.parametrize(
    ("heading", "cells", "cause"),
    [
        ("Value", ["-50", "10"], "--unit"),
        ("Value", ["60.01", "59.99"], "60 Hz grid.*nominal 50 Hz.*nominal_hz = 60"),
        ("f (Hz)", ["49950", "50010"], "correct the unit in the heading"),
        ("f (mHz)", ["49,950", "50,010"], "'49,950'.*--decimal"),
        ("Value", ["49.95", "49,950"], "line 3: '49,950'.*--decimal"),
        ("GridFreq;ApplFreqSig", ["50.01;49.9"], "--column.*GridFreq.*ApplFreqSig"),
    ],
)
def test_doubtful_values_are_refused(saved, heading, cells, cause):
    with pytest.raises(RecordingError, match=cause):
        hz(read_frequency(saved(column(heading, cells))))


def test_decimal_option_settles_thousands(saved):
    path = saved(column("f (mHz)", ["49,950"]))
    assert hz(read_frequency(path, ReadOptions(decimal="point"))) == [49.95]


@pytest.mark.parametrize("choice", ["applfreqsig", "3"])
def test_column_is_chosen_by_name_or_position(saved, choice):
    path = saved(column("GridFreq;ApplFreqSig", ["50.01;49.9"]))
    assert hz(read_frequency(path, ReadOptions(column=choice))) == [49.9]


def test_missing_values_are_none_and_zero_is_passed_on(saved):
    recording = read_frequency(saved(column("f", ["NaN", "", "n.a.", "#N/A", "inf", "0", "50"])))
    assert hz(recording) == [None] * 5 + [0, 50]
    assert recording.counts.missing == 5


@pytest.mark.parametrize("dead", ["", "0", "NaN"])
def test_meter_that_starts_late_is_still_understood(saved, dead):
    assert hz(read_frequency(saved(column("f", [dead] * 2000 + ["49,95"]))))[-1] == 49.95


@pytest.mark.parametrize("rows", ["0,50\n1,49.9\n1,49.8\n2,50\n", "2,50\n1,49.9\n1,49.8\n0,50\n"])
def test_first_of_two_rows_with_one_time_wins(saved, rows):
    recording = read_frequency(saved(rows))
    assert hz(recording) == [50, 49.9, 50]
    assert (recording.counts.rows, recording.counts.duplicates) == (3, 1)


def test_overlap_of_joined_exports_is_dropped(saved):
    recording = read_frequency(saved("0,50\n1,49.9\n2,49.8\n1,49.9\n2,49.8\n3,49.7\n"))
    assert hz(recording) == [50, 49.9, 49.8, 49.7]
    assert recording.counts.duplicates == 2


def test_long_newest_first_file_is_turned_round(saved):
    path = saved("".join(f"{second},50\n" for second in reversed(range(5000))))
    assert [reading.time_s for reading in read_frequency(path)] == list(range(5000))


@pytest.mark.parametrize(
    ("steps", "holds", "gaps"),
    [
        ([], [1], 0),
        ([15], [15, 15], 0),
        ([1, 1, 3, 1, 1], [1, 1, 3, 1, 1, 1], 0),
        ([1, 1, 4, 1, 1], [1] * 6, 1),
        ([60, 1, 1, 1], [1] * 5, 1),
        ([1, 1, 1, 60, 60], [1] * 6, 2),
        ([1] * 20 + [15] * 20, [1] * 20 + [15] * 21, 0),
        ([15] * 20 + [1] * 20 + [15] + [1] * 20, [15] * 20 + [1] * 42, 1),
        (([2] * 12 + [60]) * 400, [2] * 5201, 400),
    ],
    ids=lambda value: str(value)[:30],
)
def test_reading_holds_until_the_next_except_across_a_gap(saved, steps, holds, gaps):
    recording = read_frequency(saved("".join(f"{t},50\n" for t in accumulate([0, *steps]))))
    assert [reading.hold_s for reading in recording] == holds
    assert recording.counts.gaps == gaps
    assert recording.counts.gap_s == sum(steps) - sum(holds[:-1])


def test_second_pass_gives_the_same_readings_and_counts(saved):
    recording = read_frequency(saved("0,50\n0,50\n1,\n"))
    assert (list(recording), recording.counts) == (list(recording), recording.counts)
    assert recording.counts.duplicates == 1


@pytest.mark.parametrize("direction", [1, -1])
def test_memory_does_not_grow_with_the_file(saved, direction):
    def peak(rows):
        recording = read_frequency(saved("".join(f"{t},50.01\n" for t in range(rows)[::direction])))
        tracemalloc.start()
        try:
            assert sum(1 for _ in recording) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(28_000) < 1.2 * peak(14_000)


def test_real_nordic_trip(real_data):
    path = real_data / "frequency" / "nordic_2026-06-01_trip_10hz.csv"
    readings = list(read_frequency(path, ReadOptions(timezone="Europe/Helsinki")))
    assert sum(reading.hold_s for reading in readings) == pytest.approx(210)
    assert min(hz(readings)) == pytest.approx(49.648, abs=0.0005)


def test_real_british_power_cut(real_data):
    readings = list(read_frequency(real_data / "frequency" / "gb_2019-08-09_15s.csv"))
    assert len(readings) == 5757  # as its FTR record says
    assert min(hz(readings)) == 48.889
