import math
from itertools import pairwise

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.analysis.recordings import ReadOptions, RecordingError, read_frequency

# Random bytes alone rarely get past the first check, so most files are built of near misses.
CELLS = st.sampled_from(
    [
        *("Time", "Value", "f (mHz)", "Date", "HDR", "FTR", "sep=", "#", '"', "", " ", "NaN"),
        *("0", "1", "2", "49.95", "50,010", "49950", "1e308", "-1e308", "1e999", "1.2.3", "5 Hz"),
        *("2024-10-27 03:30", "2024-10-27 03:00:00Z", "0001-01-01 00:00", "9999-12-31 24:00"),
        *("01/02/2024", "13/02/24 1:00 PM", "1 Foo 2024", "23:59:59", "00:01.5", "1718636645"),
    ]
)
TABLES = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)).encode(),
    st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=6),
    st.sampled_from(",;\t"),
)
SOUND = b"Time,Value\n2024-10-27 02:59:59,49.95\n2024-10-27 03:00:00,50\n2024-10-27 03:00:01,50\n"
DAMAGED = st.builds(
    lambda at, cut, junk: SOUND[:at] + junk + SOUND[at + cut :],
    st.integers(0, len(SOUND)),
    st.integers(0, 5),
    st.binary(max_size=4),
)


@settings(
    max_examples=300,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(content=st.binary() | TABLES | DAMAGED, zone=st.sampled_from([None, "Europe/Helsinki"]))
def test_any_bytes_give_rising_readings_or_a_recording_error(saved, content, zone):
    try:
        readings = list(read_frequency(saved(content), ReadOptions(timezone=zone)))
    except RecordingError:
        return
    assert readings
    assert all(a.time_s < b.time_s for a, b in pairwise(readings))
    assert all(r.hold_s > 0 and (r.hz is None or math.isfinite(r.hz)) for r in readings)
