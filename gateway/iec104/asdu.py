"""The ASDUs that the station reads and writes, after IEC 60870-5-101, clause 7.

The cause has 2 octets, the common address 2, and an object's address 3.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import IntEnum
from typing import Self

BROADCAST = 0xFFFF
INVALID, NOT_TOPICAL = 0x80, 0x40
SELECT = 0x80
MAX_OBJECT_BYTES = 243
ADDRESS_BYTES = 3

_HEADER = struct.Struct("<BBBBH")
_TIME = struct.Struct("<HBBBBB")
_NEGATIVE, _TEST = 0x40, 0x80


class Type(IntEnum):
    M_SP_NA_1 = 1
    M_ME_NC_1 = 13
    M_SP_TB_1 = 30
    M_ME_TF_1 = 36
    C_SE_NC_1 = 50
    C_SE_TC_1 = 63
    C_IC_NA_1 = 100
    C_CI_NA_1 = 101
    C_RD_NA_1 = 102
    C_CS_NA_1 = 103
    C_TS_TA_1 = 107


ELEMENT_BYTES: dict[int, int] = {
    Type.C_SE_NC_1: 5,
    Type.C_SE_TC_1: 12,
    Type.C_IC_NA_1: 1,
    Type.C_CI_NA_1: 1,
    Type.C_RD_NA_1: 0,
    Type.C_CS_NA_1: 7,
    Type.C_TS_TA_1: 9,
}
"""Of each type that a master may send."""


class Cause(IntEnum):
    SPONTANEOUS = 3
    REQUEST = 5
    ACTIVATION = 6
    ACTIVATION_CON = 7
    DEACTIVATION = 8
    DEACTIVATION_CON = 9
    ACTIVATION_TERM = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_OBJECT_ADDRESS = 47


@dataclass(frozen=True, slots=True)
class Asdu:
    type: int
    count: int
    cause: int
    common_address: int
    objects: bytes
    originator: int = 0
    is_negative: bool = False
    is_test: bool = False

    @classmethod
    def decode(cls, data: bytes) -> Self | None:
        """None if it is too short for a header."""
        if len(data) < _HEADER.size:
            return None
        kind, count, cause, originator, common_address = _HEADER.unpack_from(data)
        flags, objects = (bool(cause & _NEGATIVE), bool(cause & _TEST)), data[_HEADER.size :]
        return cls(kind, count, cause & 0x3F, common_address, objects, originator, *flags)

    @classmethod
    def of(
        cls, kind: Type, cause: Cause, common_address: int, objects: Sequence[bytes], to: int = 0
    ) -> Self:
        return cls(kind, len(objects), cause, common_address, b"".join(objects), to)

    def encode(self) -> bytes:
        cause = self.cause | _NEGATIVE * self.is_negative | _TEST * self.is_test
        header = _HEADER.pack(self.type, self.count, cause, self.originator, self.common_address)
        return header + self.objects

    @property
    def address(self) -> int:
        return int.from_bytes(self.objects[:ADDRESS_BYTES], "little")

    @property
    def element(self) -> bytes:
        return self.objects[ADDRESS_BYTES:]

    def mirror(self, cause: Cause, *, is_negative: bool = False) -> Self:
        return replace(self, cause=cause, is_negative=is_negative)

    def confirmation(self, is_positive: bool) -> Self:
        is_deactivation = self.cause == Cause.DEACTIVATION
        cause = Cause.DEACTIVATION_CON if is_deactivation else Cause.ACTIVATION_CON
        return self.mirror(cause, is_negative=not is_positive)


def time_tag(unix_s: float) -> bytes:
    """CP56Time2a, in UTC."""
    at = datetime.fromtimestamp(round(unix_s, 3), UTC)
    milliseconds = 1000 * at.second + round(at.microsecond / 1000)
    return _TIME.pack(milliseconds, at.minute, at.hour, at.day, at.month, at.year % 100)


def tagged_s(tag: bytes) -> float:
    """Raises ValueError, which says why the tag gives no time."""
    milliseconds, minute, hour, day, month, year = _TIME.unpack(tag)
    if minute & 0x80:
        raise ValueError("its time is marked invalid")
    if hour & 0x80:
        raise ValueError("its time is summer time, and the station's is UTC")
    date = 2000 + (year & 0x7F), month & 0x0F, day & 0x1F
    try:
        at = datetime(*date, hour & 0x1F, minute & 0x3F, milliseconds // 1000, tzinfo=UTC)
    except ValueError:
        raise ValueError("its time does not exist") from None
    return at.timestamp() + int(milliseconds) % 1000 / 1000
