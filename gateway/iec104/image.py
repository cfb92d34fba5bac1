"""The present value of each point, and what one master has still to be told of it.

No value waits in a queue: each is read from the image at the moment that its frame is sent. So
the last value that a master has got for a point is never older than one that it got before.
"""

import math
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gateway.config.iec104 import Iec104Settings, StationPoint
from gateway.iec104 import asdu
from gateway.iec104.asdu import Asdu, Cause, Type

STALE_S = 3.0
_MAX_FLOAT = 3.4e38
_PLAIN = {"state": Type.M_SP_NA_1, "measurement": Type.M_ME_NC_1}
_TAGGED = {"state": Type.M_SP_TB_1, "measurement": Type.M_ME_TF_1}
_IN_A_FRAME = {"state": asdu.MAX_OBJECT_BYTES // 4, "measurement": asdu.MAX_OBJECT_BYTES // 8}
_TAGGED_IN_A_FRAME = asdu.MAX_OBJECT_BYTES // 15


class Snapshot(NamedTuple):
    unix_s: float
    value_of: Callable[[str], float | None]
    """By a point's name. None where it is not known."""


class Image:
    def __init__(self, settings: Iec104Settings, rated_kw: float) -> None:
        self.values: dict[str, float | None] = {}
        self._unix_s = self._sampled_at = -math.inf
        self.change_to(settings, rated_kw)

    def change_to(self, settings: Iec104Settings, rated_kw: float) -> None:
        self.settings = settings
        self.points = {point.address: point for point in settings.station_points(rated_kw)}
        self.monitored = {
            role: [point for point in self.points.values() if point.role == role] for role in _PLAIN
        }

    def note(self, snapshot: Snapshot) -> None:
        """One that has waited on its way can come late, and after a newer one."""
        unix_s, wall_s = snapshot.unix_s, time.time()
        if unix_s < self._unix_s <= wall_s or abs(wall_s - unix_s) >= STALE_S:
            return
        self._unix_s, self._sampled_at = unix_s, time.monotonic() - max(0.0, wall_s - unix_s)
        self.values = {
            point.name: _if_it_fits(snapshot.value_of(point.name), point)
            for points in self.monitored.values()
            for point in points
        }

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._sampled_at

    @property
    def is_stale(self) -> bool:
        return bool(self.values) and self.age_s >= STALE_S

    @property
    def unix_s(self) -> float:
        return time.time() if self.is_stale else self._unix_s


class _Told(NamedTuple):
    value: float | None
    is_stale: bool
    at: float


class Reporter:
    """For one master, from its STARTDT on. A point that it has not been told is news."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._told: dict[str, _Told] = {}

    def interrogation(self, originator: int) -> Iterator[Asdu]:
        for role, points in self._image.monitored.items():
            for first in range(0, len(points), _IN_A_FRAME[role]):
                some = points[first : first + _IN_A_FRAME[role]]
                yield self._tell(_PLAIN[role], Cause.INTERROGATED, some, originator)

    def reading(self, point: StationPoint, originator: int) -> Iterator[Asdu]:
        yield self._tell(_PLAIN[point.role], Cause.REQUEST, [point], originator)

    def news(self) -> Asdu | None:
        """Those told longest ago go first, so that a slow link starves no point."""
        now, is_stale = time.monotonic(), self._image.is_stale
        found = [
            point
            for points in self._image.monitored.values()
            for point in points
            if point.name in self._image.values and self._is_news(point, is_stale, now)
        ]
        if not found:
            return None
        found.sort(key=lambda point: told.at if (told := self._told.get(point.name)) else 0.0)
        role = found[0].role
        some = [point for point in found if point.role == role][:_TAGGED_IN_A_FRAME]
        return self._tell(_TAGGED[role], Cause.SPONTANEOUS, some)

    def _is_news(self, point: StationPoint, is_stale: bool, now: float) -> bool:
        value, told = self._image.values[point.name], self._told.get(point.name)
        if not told or told.is_stale != is_stale or (told.value is None) != (value is None):
            return True
        if told.value is None or value is None:
            return False
        # What is idle at zero is not repeated: most of the products' points are.
        if value == 0:
            return told.value != 0
        is_due = now - told.at >= self._image.settings.repeat_s
        return is_due or abs(value - told.value) > point.dead_band

    def _tell(self, kind: Type, cause: Cause, points: Sequence[StationPoint], to: int = 0) -> Asdu:
        image, objects = self._image, []
        now, is_stale = time.monotonic(), image.is_stale
        tag = asdu.time_tag(image.unix_s) if cause == Cause.SPONTANEOUS else b""
        for point in points:
            value = image.values.get(point.name)
            self._told[point.name] = _Told(value, is_stale, now)
            address = point.address.to_bytes(asdu.ADDRESS_BYTES, "little")
            objects.append(address + _element(point, value, is_stale) + tag)
        return Asdu.of(kind, cause, image.settings.common_address, objects, to)


def _if_it_fits(value: float | None, point: StationPoint) -> float | None:
    return value if value is not None and abs(value * point.scale) < _MAX_FLOAT else None


def _element(point: StationPoint, value: float | None, is_stale: bool) -> bytes:
    quality = asdu.INVALID * (value is None or is_stale) | asdu.NOT_TOPICAL * is_stale
    if point.role == "state":
        return bytes([quality | bool(value)])
    # Adding 0.0 keeps a negative scale from showing -0.
    return struct.pack("<fB", (value or 0.0) * point.scale + 0.0, quality)
