from datetime import UTC, datetime

import pytest

from gateway.analysis.recordings import ReadOptions, RecordingError, read_frequency


def utc(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


@pytest.fixture
def times(saved):
    def read(stamps, header="Time", **options):
        rows = "".join(f"{stamp};{50 + i / 1000:.4f}\n" for i, stamp in enumerate(stamps))
        recording = read_frequency(saved(f"{header};Value\n{rows}"), ReadOptions(**options))
        return [reading.time_s for reading in recording]

    return read


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-06-17T15:04:05Z",
        "2024-06-17 18:04:05+03:00",
        "2024-06-17 08:04:05 -0700",
        "2024-06-17 15:04:05 UTC",
        "2024-06-17 17:04:05 CEST",
        "2024-06-17 15:04:05,000",
        "2024/6/17 15:04:05",
        "17.6.2024 15.04.05",
        "17.06.24 15:04:05",
        "17/06/2024 15:04:05",
        "17-06-2024 15:04:05",
        "6/17/2024 3:04:05 PM",
        "17-Jun-24 15:04:05",
        "17JUN2024 15:04:05",
        "June 17th, 2024, 3:04:05 p.m.",
        "Mon, 17 Jun 2024 15:04:05 GMT",
        "Mo., 17.06.2024 15:04:05",
        "lundi 17 juin 2024 15:04:05",
        "mån 2024-06-17 15:04:05",
        "2024-06-17 Mon 15:04:05",
        "ma 17.6.2024 klo 15.04.05",
        "Montag, 17. Juni 2024 15:04:05",
        "17.06.2024 15:04:05 - 17.06.2024 15:19:05",
        "2024-06-17 15:04:05 \u2013 15:19:05",
        "17/06/2024 17:04:05 - 17/06/2024 17:19:05 (CEST)",
        "2024-06-17T15:04:05Z/2024-06-17T15:19:05Z",
        "20240617150405",
        "20240617T150405.000",
        "1718636645",
        "1718636645000",
        "1718636645000000000",
    ],
)
def test_every_spelling_gives_the_same_moment(times, stamp):
    assert times([stamp]) == [utc(2024, 6, 17, 15, 4, 5)]


def test_date_and_time_may_be_separate_columns(times):
    assert times(["17.6.2024;15:04:05.5"], "Date;Time") == [utc(2024, 6, 17, 15, 4, 5) + 0.5]
    assert times(["17.6.2024;15;4"], "Date;Hour;Minute") == [utc(2024, 6, 17, 15, 4)]


@pytest.mark.parametrize("form", ["2024-06-17 {}-{}", "17.6.2024;{}-{}", "17.6.2024;{} - {}"])
def test_the_end_of_an_interval_is_no_utc_offset(times, form):
    stamps = [form.format(*pair) for pair in (("10:00", "10:15"), ("10:15", "10:30"))]
    header = "Date;Time" if ";" in form else "Time"
    assert times(stamps, header) == [utc(2024, 6, 17, 10), utc(2024, 6, 17, 10, 15)]


def test_an_offset_that_changes_in_spring_is_no_interval(times):
    stamps = ["2024-03-10 01:00-07:00", "2024-03-10 03:00-06:00", "2024-03-10 04:00-06:00"]
    assert times(stamps) == [utc(2024, 3, 10, hour) for hour in (8, 9, 10)]


def test_a_gap_of_exactly_an_hour_hints_at_the_zone(saved):
    path = saved("".join(f"2024-03-31 {t},50\n" for t in ("01:58", "01:59", "03:00", "03:01")))
    for zone, hints in ((None, 1), ("Europe/Berlin", 0)):
        recording = read_frequency(path, ReadOptions(timezone=zone))
        recording.check()
        assert sum("--timezone" in note for note in recording.notes) == hints


def test_twelve_am_is_midnight_and_24_00_ends_the_day(times):
    stamps = ["6/17/2024 12:00 AM", "6/17/2024 12:00 PM", "6/17/2024 24:00"]
    assert times(stamps) == [utc(2024, 6, 17), utc(2024, 6, 17, 12), utc(2024, 6, 18)]


@pytest.mark.parametrize(
    ("header", "stamps", "expected"),
    [
        ("t", ["0", "0.5", "1"], [0, 0.5, 1]),
        ("Time (ms)", ["0", "500", "1000"], [0, 0.5, 1]),
        ("time_s", ["46000.00", "46000.02"], [46000, 46000.02]),
        ("Time", ["23:59:59", "00:00:00", "00:00:01"], [86399, 86400, 86401]),
        ("Time", ["59:59.5", "00:00.0", "00:00.5"], [3599.5, 3600, 3600.5]),
    ],
)
def test_times_with_no_date_are_running_seconds(times, header, stamps, expected):
    assert times(stamps, header) == expected


def test_recording_says_whether_it_is_dated(saved):
    assert not read_frequency(saved("0,50\n1,50\n")).dated
    assert read_frequency(saved("1718636645,50\n1718636646,50\n")).dated


def test_day_or_month_first_is_not_guessed(times):
    with pytest.raises(RecordingError, match=r"line 2: '01/02/2024 10:00'.*--date-order"):
        times(["01/02/2024 10:00"])
    assert times(["01/02/2024 10:00"], date_order="dmy") == [utc(2024, 2, 1, 10)]
    assert times(["01/02/2024 10:00"], date_order="mdy") == [utc(2024, 1, 2, 10)]


def test_a_much_later_row_settles_the_date_order(times):
    early = [f"01/02/2024 {minute // 60}:{minute % 60:02}" for minute in range(1000)]
    assert times([*early, "01/13/2024 0:00"])[0] == utc(2024, 1, 2)


def test_passing_midnight_settles_the_date_order(times):
    assert times(["01/02/2024 23:59", "02/02/2024 00:00"])[0] == utc(2024, 2, 1, 23, 59)


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "+03:00", "UTC+3"])
def test_zone_applies_only_to_stamps_with_no_offset(times, zone):
    stamps = ["2024-06-17 15:00", "2024-06-17 13:00Z"]
    assert times(stamps, timezone=zone) == [utc(2024, 6, 17, 12), utc(2024, 6, 17, 13)]


def test_offset_in_the_heading_applies(times):
    assert times(["2024-06-17 15:00"], "Time (UTC+2)") == [utc(2024, 6, 17, 13)]


# Finland went from 04:00 (+03:00) back to 03:00 (+02:00) on this day.
AUTUMN = [f"2024-10-27 {t}" for t in ("02:30", "03:00", "03:30", "03:00", "03:30", "04:00")]


@pytest.mark.parametrize("stamps", [AUTUMN, AUTUMN[::-1]], ids=["oldest first", "newest first"])
def test_repeated_hour_is_resolved_by_order(times, stamps):
    start = utc(2024, 10, 26, 23, 30)
    assert times(stamps, timezone="Europe/Helsinki") == [start + 1800 * i for i in range(6)]


def test_repeated_hour_of_hourly_data_is_no_duplicate(times):
    stamps = [f"2024-10-27 0{hour}:00" for hour in (2, 3, 3, 4)]
    start = utc(2024, 10, 26, 23)
    assert times(stamps, timezone="Europe/Helsinki") == [start + 3600 * i for i in range(4)]


HELSINKI = {"timezone": "Europe/Helsinki"}


@pytest.mark.parametrize(
    ("stamps", "options", "cause"),
    [
        (AUTUMN, {}, "line 5: .*--timezone"),
        (AUTUMN[1:3], HELSINKI, r"came twice.*--timezone \+03:00 or --timezone \+02:00"),
        (["2024-03-31 02:30", "2024-03-31 03:30"], HELSINKI, "line 3: .*does not exist"),
        (["2024-06-17 15:00Z", "2024-06-17 16:00"], {}, "line 3: .*--timezone"),
        (["2024-06-17 15:00 CST"], {}, "no certain zone"),
        (["24-06-17 15:00"], {}, "--date-order"),
        (["17/06/2024 15:00"], {"date_order": "mdy"}, "--date-order"),
        (["0", "1", "2", "1.5", "3"], {}, r"line 5: '1\.5' is 0\.5 s before '2'.*sort"),
        (["17.6.2024 15:00"] * 4 + ["17.6.2024 15:01"] * 4, {}, "cut the seconds"),
        (["45460.5", "45460.50001"], {}, "turned into numbers"),
        (["2.02406E+13", "2.02406E+13"], {}, "turned into numbers"),
    ],
)
def test_doubtful_times_are_refused(times, stamps, options, cause):
    with pytest.raises(RecordingError, match=cause):
        times(stamps, **options)


def test_heading_in_local_time_asks_for_the_zone(times):
    with pytest.raises(RecordingError, match="--timezone"):
        times(["2024-06-17 15:00"], "Time (CET)")


def test_two_time_columns_ask_for_a_choice(times):
    stamps = ["2024-06-17 15:00;2024-06-17 12:00"]
    with pytest.raises(RecordingError, match="--time-column"):
        times(stamps, "Logged;Measured")
    assert times(stamps, "Logged;Measured", time_column="measured") == [utc(2024, 6, 17, 12)]


def test_row_counter_is_not_taken_for_seconds(times):
    with pytest.raises(RecordingError, match="--time-column"):
        times(["1", "2"], "Sample")
