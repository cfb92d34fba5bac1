"""The quick ways through a long period give just what the plain ones give."""

import math
import random
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from gateway.analysis.delivery import from_detail
from gateway.analysis.delivery.series import Lookback
from gateway.analysis.export import detail_rows
from gateway.analysis.recordings import RecordingError, text
from gateway.analysis.recordings.grid import Grid
from gateway.config.store import StoreSettings
from gateway.store.detail import DetailWriter
from tests.store.recording import START_S, sample

FIELDS = [
    ("frequency_hz",),
    ("power_kw",),
    ("clock_synced",),
    ("absent",),
    ("products", "fcr_n", "activation_kw"),
    ("products", "ffr", "activation_kw"),
    ("ders", "bess", "power_kw"),
    ("ders", "boss", "power_kw"),
]
CHANGES = {
    "another name of the same length": lambda s: s | {"ders": {"boss": s["ders"]["bess"]}},
    "a further product": lambda s: s | {"products": s["products"] | {"ffr": {"activation_kw": 3}}},
    "no product": lambda s: s | {"products": {}},
    "a table for a value": lambda s: s | {"test": {"power_kw": 1}},
    "a text like JSON": lambda s: s | {"test": 'a,"b":1},{"time":'},
    "another order": lambda s: dict(reversed(s.items())),
    "another zone": lambda s: s | {"time": s["time"].replace("Z", "+00:00")},
    "a long number": lambda s: s | {"power_kw": 1e-07 / 3},
}


def store_detail(folder, dice, change=lambda each: each, changed=()):
    """The clock steps back once, so that two chunks overlap."""
    with closing(DetailWriter(folder, StoreSettings())) as writer:
        for first in (0, 20, 30, 50, 70):
            chunk = []
            for tenth in range(first, first + 20):
                each = sample(tenth / 10) | {"test": dice.choice([None, "a step"])}
                del each["seq"]
                each["power_kw"] = dice.choice([None, 7, round(dice.gauss(0, 50), 3)])
                each["clock_synced"] = dice.random() < 0.5
                each["products"]["fcr_n"]["activation_kw"] = dice.gauss(0, 5)
                chunk.append(change(each) if tenth in changed else each)
            writer.add(chunk)


def value_of(found, field):
    for key in field:
        found = (found or {}).get(key)
    return math.nan if found is None else found


def assert_blocks_are_the_rows(folder, *period):
    blocks = from_detail.detail_blocks(folder, *period, FIELDS)
    time_s, values = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
    rows = list(detail_rows(folder, *period))
    assert time_s.tolist() == [at_s for at_s, _ in rows]
    expected = [[value_of(each, field) for _, each in rows] for field in FIELDS]
    np.testing.assert_array_equal(values, np.array(expected, np.float32))


def test_ten_hertz_samples_of_one_shape_are_read_without_objects(tmp_path, monkeypatch):
    store_detail(tmp_path, random.Random(1))
    monkeypatch.delattr(from_detail, "in_blocks")
    monkeypatch.setattr(from_detail, "_CHUNKS", 2)
    assert_blocks_are_the_rows(tmp_path, None, None)
    period = (datetime.fromtimestamp(START_S + each, UTC) for each in (1, 6))
    assert_blocks_are_the_rows(tmp_path, *period)


@pytest.mark.parametrize("changed", [[0], [55], [89], range(90)], ids=str)
@pytest.mark.parametrize("change", CHANGES)
def test_ten_hertz_samples_may_change_their_shape(tmp_path, change, changed):
    store_detail(tmp_path, random.Random(change), CHANGES[change], changed)
    assert_blocks_are_the_rows(tmp_path, None, None)


@pytest.mark.parametrize("seed", range(40))
def test_a_lookback_covers_the_rows_in_force_at_any_rates(seed):
    dice = random.Random(seed)
    steps_s = dice.choice([[1], [1] * 30 + [0.125, 40], [0.5, 1, 1.5]])
    time_s = np.cumsum(dice.choices(steps_s, k=dice.choice([1, 2, 3, 9, 150])), dtype=float)
    values = np.array([dice.choice([math.nan, dice.random(), dice.random()]) for _ in time_s])
    span_s, ends_s = dice.choice([0.5, 1, 3, 7.5, 31, 500]), np.append(time_s[1:], math.inf)
    expected = [np.fmax.reduce(values[(ends_s > at - span_s) & (time_s <= at)]) for at in time_s]
    np.testing.assert_array_equal(Lookback(time_s, span_s).pick(np.fmax, values), expected)


@pytest.mark.parametrize("digits", range(1, 20))
def test_a_grid_reads_decimals_as_python_does(digits):
    dice = random.Random(digits)
    cells = ["9" * digits, "-0"]
    for _ in range(100):
        cell = dice.choices("0123456789", k=dice.randint(1, digits))
        cell.insert(dice.randint(0, len(cell)), dice.choice([".", ""]))
        cells.append(dice.choice(["", "-"]) + "".join(cell))
    found = Grid("\n".join([*cells, ""]).encode(), ",", 1).numbers(0, ".", pytest.fail)
    assert repr(found.tolist()) == repr(list(map(float, cells)))


@pytest.mark.parametrize("first_line", [1, 2, 9000])
def test_an_unreadable_line_is_named_however_deep_it_lies(tmp_path, first_line):
    path = tmp_path / "a.csv"
    lines = [f"{number},1234567890" for number in range(1, 20_000)]
    path.write_text("\n".join([*lines, "x" * 70_000, ""]))
    read = text.split_lines(text.read_blocks(path, "utf-8", first_line))
    assert next(read) == lines[first_line - 1]
    with pytest.raises(RecordingError, match="line 20000: the line has over"):
        list(read)
