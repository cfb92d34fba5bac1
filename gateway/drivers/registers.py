"""Values to registers and back, and the fewest reads that fetch a profile's points."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gateway.config.profile import STRUCT_CODES, Point

MAX_READ_WORDS = 125


def decode(point: Point, words: Sequence[int]) -> float | None:
    """None where the device says that it has no value."""
    ordered = words if point.word_order == "big" else words[::-1]
    packed = struct.pack(f">{len(ordered)}H", *ordered)
    (raw,) = struct.unpack(STRUCT_CODES[point.type], packed)
    if raw in point.missing or int.from_bytes(packed) in point.missing:
        return None
    value: float = raw * point.scale + point.offset
    return value if math.isfinite(value) else None


def encode(point: Point, value: float, low: float = -math.inf, high: float = math.inf) -> list[int]:
    """The nearest value that the point can hold; rounding never carries it past low or high."""
    raw = (value - point.offset) / point.scale
    if not point.is_float:
        least, most = sorted((each - point.offset) / point.scale for each in (low, high))
        nearest = round(raw)
        raw = nearest - (nearest > most + 1e-6) + (nearest < least - 1e-6)
    packed = struct.pack(STRUCT_CODES[point.type], raw)
    words = list(struct.unpack(f">{len(packed) // 2}H", packed))
    return words if point.word_order == "big" else words[::-1]


@dataclass(slots=True)
class Block:
    table: str
    address: int
    count: int
    points: dict[str, Point]

    def decode(self, words: Sequence[int]) -> dict[str, float | None]:
        return {
            name: decode(point, words[point.address - self.address :][: point.words])
            for name, point in self.points.items()
        }


def blocks(points: Mapping[str, Point]) -> list[Block]:
    """Only neighbours share a read: a register between two points may not exist."""
    found: list[Block] = []
    for name, point in sorted(points.items(), key=lambda each: (each[1].table, each[1].address)):
        last = found[-1] if found else None
        end = point.address + point.words
        if (
            last
            and last.table == point.table
            and point.address <= last.address + last.count
            and end - last.address <= MAX_READ_WORDS
        ):
            last.count = max(last.count, end - last.address)
            last.points[name] = point
        else:
            found.append(Block(point.table, point.address, point.words, {name: point}))
    return found
