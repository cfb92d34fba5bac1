"""A sample as its differences from a template, which is an earlier sample of the same shape.

The shape is the keys, and any text or list. The values are the numbers, booleans and nulls. Each
that differs is written out in decimal at half a byte a character, so nothing is rounded.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple, Self

Value = float | bool | None
_NEXT = "f"
_WORDS: dict[str, Value] = {"c": None, "d": True, "dd": False}
_CODES = {value: code for code, value in _WORDS.items()}
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Fields(NamedTuple):
    """A sample without its `seq` and `time`."""

    whole: dict[str, Any]
    shape: tuple[object, ...]
    values: list[Value]

    @classmethod
    def of(cls, whole: dict[str, Any]) -> Self:
        shape: list[object] = []
        values: list[Value] = []
        _split(whole, shape, values)
        if math.inf in values or -math.inf in values:
            raise ValueError("a number is not finite")
        return cls(whole, tuple(shape), values)

    def as_template(self) -> bytes:
        return zlib.compress(_to_json(self.whole).encode())


def _split(node: dict[str, Any], shape: list[object], values: list[Value]) -> None:
    shape.append(len(node))
    for key, value in node.items():
        shape.append(key)
        kind = type(value)
        if kind is dict:
            _split(value, shape, values)
        elif kind is str or kind is list:
            shape.append((kind, value if kind is str else _to_json(value)))
        else:
            values.append(value)


def changes(values: Sequence[Value], template: Sequence[Value]) -> bytes:
    written = [
        ""
        if value == usual and type(value) is type(usual)
        else _CODES[value]
        if value is None or type(value) is bool
        else repr(value)
        for value, usual in zip(values, template, strict=True)
    ]
    text = _NEXT.join(written).rstrip(_NEXT).replace(".", "a").replace("-", "b").replace("+", "")
    return bytes.fromhex(text + _NEXT * (len(text) % 2))


class Template:
    def __init__(self, body: bytes) -> None:
        self._whole = json.loads(zlib.decompress(body))
        self._places: dict[tuple[str, ...], int | None] = {}

    def restore(self, changed: bytes) -> dict[str, Any]:
        return _filled(self._whole, iter(_legible(changed.hex()).split(_NEXT)))

    def numbers(
        self, paths: Sequence[Sequence[str]], changed: Iterable[bytes]
    ) -> list[list[float]]:
        """For each path, that field of each of the samples; NaN where it is not a number."""
        places = [self._place(tuple(path)) for path in paths]
        needed = max(place or 0 for place in places) + 1
        between = _NEXT * needed + " "
        lines = _legible(between.join([*map(bytes.hex, changed), ""])).split()
        rows = [line.split(_NEXT, needed) for line in lines]
        found = []
        for path, place in zip(paths, places, strict=True):
            if place is None:
                found.append([math.nan] * len(rows))
                continue
            usual = reduce(getitem, path, self._whole)
            known = dict.fromkeys(_WORDS, math.nan)
            known[""] = float(repr(usual)) if type(usual) in (int, float) else math.nan
            found.append([known[c] if (c := row[place]) in known else float(c) for row in rows])
        return found

    def _place(self, path: tuple[str, ...]) -> int | None:
        if path not in self._places:
            listed = enumerate(_paths(self._whole, ()) if path[0] in self._whole else ())
            self._places[path] = next((place for place, each in listed if each == path), None)
        return self._places[path]


def _legible(digits: str) -> str:
    return digits.replace("a", ".").replace("b", "-")


def _paths(node: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for key, value in node.items():
        if type(value) is dict:
            yield from _paths(value, (*above, key))
        elif type(value) not in (str, list):
            yield (*above, key)


def _filled(node: dict[str, Any], written: Iterator[str]) -> dict[str, Any]:
    found = dict(node)
    for key, value in node.items():
        if type(value) is dict:
            found[key] = _filled(value, written)
        elif type(value) not in (str, list) and (code := next(written, "")):
            number = int if code.lstrip("-").isdigit() else float
            found[key] = _WORDS[code] if code in _WORDS else number(code)
    return found
