"""What one device shows: its values, how often they change, and its registers as they are."""

import asyncio
import itertools
import math
import statistics
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from gateway.commissioning import pace
from gateway.commissioning.own_word import own_word
from gateway.commissioning.wire import Wire
from gateway.config.point import Point, PointType, Table
from gateway.drivers.modbus.link import RefusedError
from gateway.drivers.modbus.registers import decode
from gateway.drivers.reader import Reader
from gateway.drivers.sunspec.kinds import kind_of

FIELDS = {
    "frequency": "frequency_hz",
    "power": "power_kw",
    "reactive_power": "reactive_kvar",
    "available_power": "available_kw",
    "soc": "soc_pct",
    "switch_state": "switch_state",
}
CHUNK_WORDS = 32
LOOK_S = 0.01
_PLAUSIBLE = {"frequency": (45, 65), "power": (-1e5, 1e5), "soc": (0, 100)}
_WIDE: tuple[PointType, ...] = ("int32", "uint32", "float32")

Read = Callable[[int, int], Awaitable[list[int]]]


async def values(reader: Reader, wire: Wire, seconds: float, timeout_s: float) -> dict[str, Any]:
    """`timeout_s` is the one that the daemon would use."""
    found = dict(await reader.read())
    await reader.read_nameplate()
    changes, polls_s = Changes(found), []
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        await asyncio.sleep(LOOK_S)
        before = len(wire.round_trips_s)
        values = await reader.read(slow=False)
        changes.note(time.monotonic(), values)
        polls_s.append(sum(wire.round_trips_s[before:]))
    kind = kind_of(reader.models)
    return {
        **reader.identity,
        **{key: rounded(found.get(name)) for name, key in FIELDS.items()},
        "kind": kind,
        **own_word(reader.profile, found, kind == "pv"),
        "sunspec_models": [model.id for model in reader.models],
        **changes.summary(),
        "round_trip_s": rounded(statistics.median(wire.round_trips_s), 3),
        "round_trips_s": [rounded(end(wire.round_trips_s), 3) for end in (min, max)],
        "needs": pace.needed(wire.round_trips_s, polls_s, timeout_s),
        "through_daemon": wire.through_daemon,
        "warnings": [*filter(None, [reader.refusal]), *doubts(found)],
    }


class Changes:
    def __init__(self, first: Mapping[str, float | None]) -> None:
        self._last = dict(first)
        self._looks: list[float] = []
        self._changed_at: dict[str, list[float]] = {"frequency": [], "power": []}

    def note(self, now: float, found: Mapping[str, float | None]) -> None:
        self._looks.append(now)
        for name, times in self._changed_at.items():
            if found.get(name) != self._last.get(name):
                times.append(now)
        self._last = dict(found)

    def summary(self) -> dict[str, float | None]:
        """Frequency's refresh comes first, since reserves depend on it."""
        refresh_s = next(filter(None, map(typical_gap_s, self._changed_at.values())), None)
        return {"refresh_s": refresh_s, "read_every_s": typical_gap_s(self._looks)}


def typical_gap_s(times: Sequence[float]) -> float | None:
    gaps = [after - before for before, after in itertools.pairwise(times)]
    return rounded(statistics.median_low(gaps), 2) if gaps else None


def rounded(value: float | None, digits: int = 8) -> float | None:
    return None if value is None else float(f"{value:.{digits}g}") + 0.0


def doubts(found: Mapping[str, float | None]) -> list[str]:
    return [
        f"{name} reads {value:g}: check its address, word order and scale with --raw"
        for name, (low, high) in _PLAUSIBLE.items()
        if (value := found.get(name)) is not None and not low <= value <= high
    ]


async def words(read: Read, first: int, count: int) -> dict[int, int | None]:
    """None where a register is refused. Some devices refuse half a value, so pairs go first."""
    found: dict[int, int | None] = {}

    async def take(address: int, size: int) -> bool:
        try:
            found.update(enumerate(await read(address, size), address))
        except RefusedError:
            return False
        return True

    for start in range(first, first + count, CHUNK_WORDS):
        end = min(start + CHUNK_WORDS, first + count)
        await take(start, end - start)
        for address in range(start, end):
            if address not in found and not (address < 0xFFFF and await take(address, 2)):
                await take(address, 1)
    return {address: found.get(address) for address in range(first, first + count)}


def decodings(table: Table, found: Mapping[int, int | None]) -> list[dict[str, Any]]:
    rows = []
    for address, word in found.items():
        row: dict[str, Any] = {"table": table, "address": address, "word": word}
        if word is not None:
            row |= {"uint16": word, "int16": (word ^ 0x8000) - 0x8000}
        after = found.get(address + 1)
        for kind, order in itertools.product(_WIDE, ("big", "little")):
            if word is not None and after is not None:
                point = Point(table="holding", address=0, type=kind, word_order=order)  # type: ignore[arg-type]
                value = decode(point, [word, after])
                row[f"{kind}_{order}"] = rounded(value, 7 if kind == "float32" else 10)
        rows.append(row | {"hint": _hint(row)})
    return rows


def _hint(row: Mapping[str, Any]) -> str | None:
    for key in ("float32_big", "float32_little", "uint16", "uint32_big", "uint32_little"):
        for scale in (1.0,) if key.startswith("float") else (0.1, 0.01, 0.001):
            hz = (row.get(key) or math.nan) * scale
            if min(abs(hz - 50), abs(hz - 60)) <= 0.5:
                return f"{hz:g} Hz as {key.replace('_', ' ')}" + f" x {scale:g}" * (scale != 1)
    return None


async def dump(reader: Reader, unit: int) -> list[dict[str, Any]]:
    """Every register that the profile names, or every SunSpec model."""
    spans = {
        (unit if p.unit is None else p.unit, p.table, p.extent[0], p.extent[1] - p.extent[0])
        for p in reader.profile.points.values()
    }
    if models := reader.models:
        spans = {(unit, "holding", each.address, each.length + 2) for each in models}
        spans.add((unit, "holding", models[0].address - 2, 2))
    blocks = []
    for own_unit, table, first, count in sorted(spans):

        async def read(at: int, size: int, unit: int = own_unit, table: str = table) -> list[int]:
            return await reader.words(unit, table, at, size)

        found = list((await words(read, first, count)).values())
        blocks.append({"unit": own_unit, "table": table, "address": first, "words": found})
    return blocks
