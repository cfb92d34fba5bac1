"""A damaged time or a stray quote costs its own row, which is named, and no other."""

import pytest

from gateway.analysis.recordings import Column, read_table
from tests.analysis.recordings.test_fast_path import by_block, by_row, outcome

START_S = 1_718_618_400
LINES = [f"2024-06-17T10:{n // 15:02}:{n % 15 * 4:02}Z,{n}" for n in range(300)]


def read(saved, lines):
    table = read_table(saved("\n".join(["time,a", *lines])), [Column("a")])
    assert outcome(by_block, table) == outcome(by_row, table)
    return [row for row in by_row(table) if row[1] is not None], " ".join(table.notes)


@pytest.mark.parametrize(
    ("places", "old", "new"),
    [
        ([0], "2024", "1970"),
        ([0, 1], "2024", "2042"),
        ([1, 200], "2024", "2042"),
        ([150, 151, 152], "2024", "1970"),
        ([150], "T10:1", "T10:5"),
        ([298], "2024", "2042"),
        ([299], "-17", "-27"),
        ([299], "2024", "1970"),
        ([5, 150, 152], ",", ',"'),
        ([280], "2024", '"2024'),
    ],
)
def test_only_the_damaged_rows_are_lost(saved, places, old, new):
    lines = [line.replace(old, new) if n in places else line for n, line in enumerate(LINES)]
    rows, notes = read(saved, lines)
    assert rows == [(START_S + 4 * n, n) for n in range(300) if n not in places]
    assert ", ".join(f"line {n + 2}" for n in places) in notes


def test_rows_after_a_long_gap_are_no_strays(saved):
    rows, notes = read(saved, LINES[:-4] + [line.replace("-17", "-27") for line in LINES[-4:]])
    assert (len(rows), notes) == (300, "")
