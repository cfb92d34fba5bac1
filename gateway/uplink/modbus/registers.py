"""Which values a request names, and those values as words. A value is never split."""

import math
import struct
from collections.abc import Sequence

from gateway.config.modbus_server import LEASED, REGISTERS, WORD_ORDER_CHECK, Register
from gateway.local_api.replies import ControlStatus
from gateway.uplink.modbus.protocol import Code, RefusedError
from gateway.uplink.values import as_meant, shown

_AT = {register.address: register for register in REGISTERS}
_SMALLEST_NORMAL = 2.0**-126


def locate(address: int, count: int) -> list[Register]:
    found, at = [], address
    while at < address + count:
        if at not in _AT:
            raise RefusedError(Code.ILLEGAL_ADDRESS, f"no value begins at register {at}")
        found.append(_AT[at])
        at += found[-1].words
    if at > address + count:
        reason = f"{found[-1].name} has two registers, and a request must cover both"
        raise RefusedError(Code.ILLEGAL_ADDRESS, reason)
    return found


def to_words(
    registers: Sequence[Register], status: ControlStatus | None, word_order: str
) -> list[int]:
    """All from the one status, and NaN for what it does not tell."""
    words: list[int] = []
    for register in registers:
        if register.type == "uint16":
            words.append(0)
            continue
        value = _value(register.name, status)
        pair = struct.unpack(">HH", struct.pack(">f", math.nan if value is None else value))
        words += pair if word_order == "big" else pair[::-1]
    return words


def from_words(address: int, words: Sequence[int], word_order: str) -> dict[str, float]:
    """The values that a write stands for, by name. One bad value refuses them all."""
    found: dict[str, float] = {}
    for register in locate(address, len(words)):
        if not register.is_writable:
            raise RefusedError(Code.ILLEGAL_ADDRESS, f"{register.name} can only be read")
        own = words[register.address - address :][: register.words]
        if register.type == "uint16":
            found[register.name] = own[0]
        else:
            found[register.name] = _float(register.name, own if word_order == "big" else own[::-1])
    return found


def _float(name: str, words: Sequence[int]) -> float:
    (value,) = struct.unpack(">f", struct.pack(">HH", *words))
    if not math.isfinite(value):
        raise RefusedError(Code.ILLEGAL_VALUE, f"{name} must be a number, and is {value}")
    # This is what an integer, or a round number with its words swapped, looks like as a float.
    if 0 < abs(value) < _SMALLEST_NORMAL:
        reason = f"{name} is {value:.3g}; send a float32, and check word_order"
        raise RefusedError(Code.ILLEGAL_VALUE, reason)
    if value < 0 and "limit" in name:
        raise RefusedError(Code.ILLEGAL_VALUE, f"{name} has no sign, and is {value:g}")
    return as_meant(value)


def _value(name: str, status: ControlStatus | None) -> float | None:
    if name == "word_order_check":
        return WORD_ORDER_CHECK
    if status is None:
        return None
    if name == "alarms":
        return len(status["alarms"])
    if name not in LEASED:
        return shown(name, status)
    for order in (each for each in status["orders"] if each["source"] == "modbus"):
        values = order["power_kw"], order.get("import_kw"), order.get("export_kw")
        if (value := values[LEASED.index(name)]) is not None:
            return value
    return None
