import csv
import json

import pytest
from pytest import approx

from tests.cli.in_process import dergate
from tests.sites import droop_kw, real_data, write_site


@pytest.fixture
def replay(tmp_path):
    def run(trace, *options, **site):
        if isinstance(trace, str):
            (tmp_path / "trace.csv").write_text(trace)
            trace = tmp_path / "trace.csv"
        out = tmp_path / "out.csv"
        done = dergate("replay", write_site(tmp_path, **site), trace, "--out", out, *options)
        assert done.returncode == 0, done.stderr
        with out.open() as file:
            return list(csv.DictReader(file)), done.stdout

    return run


def column(rows, name):
    return [float(row[name]) for row in rows]


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("nordic_2026-06-01_trip_10hz.csv", 2100, "2026-06-01T17:43:02.200Z"),
        ("gb_2019-08-09_15s.csv", 5757, "2019-08-09T00:00:00.000Z"),
    ],
)
def test_every_reading_of_a_real_recording_gets_the_droops_answer(replay, name, count, first):
    rows, _ = replay(real_data(f"frequency/{name}"))
    assert (len(rows), rows[0]["time"]) == (count, first)
    expected = [droop_kw(hz) for hz in column(rows, "frequency_hz")]
    assert column(rows, "setpoint_kw") == approx(expected, abs=0.001)


def test_a_spike_is_ignored_and_a_step_waits_250_ms(replay):
    values = [50, 49, 49, 50, 49.5, 49.5, 49.5, 49.5]
    rows, _ = replay("t,f\n" + "".join(f"{n / 10},{hz}\n" for n, hz in enumerate(values)))
    assert column(rows, "setpoint_kw") == [0] * 7 + [60]


def test_nan_and_a_gap_stop_the_response(replay):
    lines = [f"{t},{'NaN' if t == 5 else 49.9}" for t in [*range(10), *range(3610, 3620)]]
    rows, printed = replay("time,frequency\n" + "\n".join(lines), "--json")
    assert column(rows, "setpoint_kw") == [20] * 5 + [0] + [20] * 14
    assert rows[5]["frequency_hz"] == ""
    # An hour at 20 kW would have taken 2 % of the 1000 kWh.
    assert column(rows, "bess_soc_pct")[-1] == approx(50, abs=0.05)
    assert json.loads(printed)["gaps"] == 1


def test_a_constant_recording_counts_as_frozen_and_the_summary_says_how_to_allow_it(replay):
    trace = "time,frequency\n" + "".join(f"{t},49.9\n" for t in range(200))
    rows, printed = replay(trace)
    assert column(rows, "setpoint_kw")[119:121] == [20, 0]
    assert "frozen_after_s = 0" in printed
    rows, _ = replay(trace, change={'["main"]': '["main"]\nfrozen_after_s = 0'})
    assert set(column(rows, "setpoint_kw")) == {20}


def test_the_time_zone_option_gives_utc(replay):
    trace = "Time;Value\n1.6.2026 17:43:02;49,95\n1.6.2026 17:43:03;49,96\n"
    rows, _ = replay(trace, "--timezone", "Europe/Helsinki", "--date-order", "dmy")
    assert rows[0]["time"] == "2026-06-01T14:43:02.000Z"


def test_a_bad_recording_leaves_the_old_output_and_the_input_alone(tmp_path):
    site, trace, out = write_site(tmp_path), tmp_path / "trace.csv", tmp_path / "out.csv"
    trace.write_text(
        "time,frequency\n" + "".join(f"{t},50\n" for t in [*range(999), *range(-9, 0)])
    )
    out.write_text("earlier work")
    for target in (out, trace):
        done = dergate("replay", site, trace, "--out", target)
        assert (done.returncode, done.stdout) == (2, "")
        assert "trace.csv" in done.stderr
        assert "Traceback" not in done.stderr
    assert out.read_text() == "earlier work"
    assert trace.read_text().startswith("time,frequency\n0,50")


def test_inputs_change_volumes_and_activations(replay, tmp_path):
    inputs = tmp_path / "inputs.csv"
    inputs.write_text("time;FCR_N_kW;afrr_mw\n2;40;\n4;;-0,015\n")
    trace = "time,frequency\n" + "".join(f"{second},49.95\n" for second in range(6))
    rows, _ = replay(trace, "--inputs", inputs)
    assert column(rows, "setpoint_kw") == [10, 10, 20, 20, 5, 5]
    assert column(rows, "afrr_down_kw") == [0, 0, 0, 0, -15, -15]


def test_a_profile_is_never_overwritten(tmp_path):
    site, trace = write_site(tmp_path), tmp_path / "trace.csv"
    trace.write_text("time,frequency\n0,50\n1,50.01\n")
    done = dergate("replay", site, trace, "--out", tmp_path / "battery.toml")
    assert (done.returncode, "is also an input" in done.stderr) == (2, True)
