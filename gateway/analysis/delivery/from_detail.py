"""The 10 Hz records of a period in arrays: the very rows of `export.detail_rows`."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import from_json

from gateway.analysis import export
from gateway.analysis.delivery.samples import Field
from gateway.analysis.delivery.series import Array, Block
from gateway.analysis.recordings.grid import MAX_CELL_BYTES, Grid, Places
from gateway.store.detail import read_chunks, unix_s

_CHUNKS, _ROWS = 40, 500
_WORDS = {"": None, "null": None, "true": 1.0, "false": 0.0}
_VALUE = re.compile(rb'(?<=":)(?:"(?:[^"\\]|\\.)*"|[-\w][^,}]*)')
_TIME = np.frombuffer(b'"0000-00-00T00:00:00.000Z"', np.uint8)[:, None]


def detail_blocks(
    state_dir: Path, start: datetime | None, end: datetime | None, fields: Sequence[Field]
) -> Iterator[Block]:
    start_s, end_s = start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf
    last_s = -math.inf
    batches = read_chunks(state_dir, start_s, end_s, lambda some: _unpacked(some, fields), _CHUNKS)
    for time_s, values in batches:
        is_kept = (start_s <= time_s) & (time_s < end_s)
        latest_s = np.maximum.accumulate(np.append(last_s, np.where(is_kept, time_s, -math.inf)))
        is_kept &= time_s > latest_s[:-1]
        last_s = latest_s[-1]
        if is_kept.any():
            yield time_s[is_kept], values.compress(is_kept, axis=1)


def _unpacked(chunks: list[bytes], fields: Sequence[Field]) -> list[Block]:
    try:
        grid = _SampleGrid(chunks)
        return [(grid.times_s(), grid.columns(fields))]
    except ValueError:
        samples = chain.from_iterable(map(from_json, chunks))
        return [*in_blocks(((unix_s(each), each) for each in samples), fields)]


class _SampleGrid(Grid):
    """Samples in JSON as lines of cells, which is much quicker than an object for each value.

    Between their values, all must have the same text as the first, or ValueError is raised.
    """

    def __init__(self, chunks: Sequence[bytes]) -> None:
        first = b"".join(chunks[0][1:-1].partition(b'},{"time":')[:2]).removesuffix(b',{"time":')
        self._columns = {path: place for place, path in enumerate(_paths(from_json(first)))}
        head, *joints, tail = _VALUE.split(first)
        if len(joints) + 1 != len(self._columns) or ("time",) not in self._columns:
            raise ValueError("the first sample is no table of plain values")
        self._joints = [*joints, tail + b"," + head]
        """The text after each value. The last leads to the next sample's first."""
        self._first = MAX_CELL_BYTES + len(head)
        super().__init__(b",".join([*(each[1:-1] for each in chunks), head]), ",", 0)

    def _split(self, delimiter: str, width: int, bracketed: bool) -> None:
        counts = [joint.count(b",") for joint in self._joints]
        commas = np.flatnonzero(self._data == ord(",")).reshape(-1, sum(counts))
        braces = np.count_nonzero(self._data[self._first :] == ord("{"))
        if braces != len(commas) * b"".join(self._joints).count(b"{"):
            raise ValueError("a sample has other tables")
        self._ends: list[Places] = []
        for joint, place in zip(self._joints, np.cumsum([0, *counts]), strict=False):
            ends, size = commas[:, place] - joint.index(b","), len(joint)
            every = np.ndarray(len(self._raw) - size + 1, f"V{size}", self._raw, strides=(1,))
            if ends[-1] >= len(every) or every[ends].tobytes() != joint * len(ends):
                raise ValueError("a sample has other keys")
            self._ends.append(ends)
        self.sound = np.ones(len(commas), bool)

    def _cells(self, column: int) -> tuple[Places, Places]:
        starts = self._ends[column - 1] + len(self._joints[column - 1])
        return starts if column else np.append(self._first, starts[:-1]), self._ends[column]

    def times_s(self) -> Array:
        chars = self.chars(self._columns["time",])
        if (np.where(chars - np.uint8(ord("0")) < 10, ord("0"), chars) != _TIME).any():
            raise ValueError("a time is spelt in another way")
        texts = chars[1:-2].T.copy().view(f"S{len(chars) - 3}").ravel()
        found: Array = texts.astype("datetime64[ms]").astype(np.int64) / 1000
        return found

    def columns(self, fields: Sequence[Field]) -> Array:
        found = np.full((len(fields), len(self.sound)), np.nan, np.float32)
        for row, field in zip(found, fields, strict=True):
            if field in self._columns:
                row[:] = self.numbers(self._columns[field], ".", json_number)
        if not self.sound.all():
            raise ValueError("a value is no number")
        return found


def _paths(table: Mapping[str, Any]) -> Iterator[Field]:
    for key, value in table.items():
        yield from ((key, *rest) for rest in _paths(value)) if isinstance(value, dict) else [(key,)]


def json_number(text: str) -> float | None:
    return _WORDS[text] if text in _WORDS else float(text)


def in_blocks(rows: Iterator[export.Row], fields: Sequence[Field]) -> Iterator[Block]:
    while batch := list(islice(rows, _ROWS)):
        times_s, samples = zip(*batch, strict=True)
        yield np.array(times_s), columns_of(samples, fields)


def columns_of(samples: Sequence[dict[str, Any]], fields: Sequence[Field]) -> Array:
    tables: dict[Field, Sequence[dict[str, Any]]] = {(): samples}
    for path in (field[:depth] for field in fields for depth in range(1, len(field))):
        if path not in tables:
            tables[path] = [each.get(path[-1], {}) for each in tables[path[:-1]]]
    found = np.full((len(fields), len(samples)), np.nan, np.float32)
    for row, field in zip(found, fields, strict=True):
        values = list(map(dict.get, tables[field[:-1]], repeat(field[-1])))
        if values[0] is not None or values.count(None) < len(values):
            row[:] = values
    return found
