"""What can go wrong with an emulated device, and when."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from gateway.config.section import Section

Kind = Literal[
    "silence",
    "late",
    "garbled",
    "short",
    "noise",
    "busy",
    "echo",
    "unplugged",
    "reboot",
    "ignores_setpoints",
    "frozen",
    "no_frequency",
]
OF_REPLIES: tuple[Kind, ...] = ("silence", "late", "garbled", "short", "noise", "busy")
NOISE = b"\x00\xff\xf8"
REBOOT_S = 5.0


class Fault(Section):
    device: str
    kind: Kind
    at_s: float = Field(default=0.0, ge=0)
    for_s: float | None = Field(default=None, gt=0)
    delay_s: float = Field(default=1.0, gt=0, le=3600)
    every: int = Field(default=1, ge=1)

    @property
    def until_s(self) -> float:
        return self.at_s + (self.for_s or (REBOOT_S if self.kind == "reboot" else math.inf))

    @model_validator(mode="after")
    def _keys_suit_its_kind(self) -> Self:
        if "delay_s" in self.model_fields_set and self.kind != "late":
            raise ValueError('delay_s is for the kind "late"')
        if self.every > 1 and self.kind not in OF_REPLIES:
            raise ValueError(f"every is for {', '.join(OF_REPLIES)}")
        return self


class Faults:
    """Those that one device has now."""

    def __init__(self) -> None:
        self.active: list[Fault] = []
        self._replies = 0

    def __contains__(self, kind: Kind) -> bool:
        return any(each.kind == kind for each in self.active)

    @property
    def is_down(self) -> bool:
        return "reboot" in self or "unplugged" in self

    def of_next_reply(self) -> dict[Kind, Fault]:
        self._replies += 1
        return {each.kind: each for each in self.active if self._replies % each.every == 0}


def damaged(frame: bytes, faults: dict[Kind, Fault], place: int) -> bytes:
    """`place` is the byte that garbling hits."""
    if "garbled" in faults:
        frame = frame[:place] + bytes([frame[place] ^ 0x55]) + frame[place + 1 :]
    if "short" in faults:
        frame = frame[:-3]
    return NOISE + frame if "noise" in faults else frame
