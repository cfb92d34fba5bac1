"""A device profile: where a device keeps its values, and how it is taken over and let go."""

import struct
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.config.errors import suggestion
from gateway.config.section import Section

PointType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]

STRUCT_CODES: dict[PointType, str] = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}

READ_POINTS = ("frequency", "power", "reactive_power", "available_power", "soc")
WRITE_POINTS = ("power_setpoint", "switch", "reactive_setpoint", "revert_timer")


class Point(Section):
    table: Literal["input", "holding"]
    address: int = Field(ge=0, le=0xFFFF)
    type: PointType
    word_order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = Field(default=0.0, ge=-1e12, le=1e12)
    missing: list[int] = Field(default_factory=list)
    write_function: Literal[6, 16] | None = None

    @property
    def words(self) -> int:
        return struct.calcsize(STRUCT_CODES[self.type]) // 2

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest value that fit."""
        bits = 16 * self.words
        if self.is_float:
            raw = -3.4e38, 3.4e38
        elif self.type.startswith("u"):
            raw = 0, 2**bits - 1
        else:
            raw = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
        low, high = sorted(each * self.scale + self.offset for each in raw)
        return low, high

    @field_validator("scale")
    @classmethod
    def _scales(cls, scale: float) -> float:
        if not 1e-12 <= abs(scale) <= 1e12:
            raise ValueError("must not be 0, nor beyond 1e-12 to 1e12 in size")
        return scale

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.address + self.words > 0x10000:
            raise ValueError(f"a {self.type} at {self.address} runs past the last register")
        if self.write_function == 6 and self.words > 1:
            raise ValueError(f"function 6 writes one register, and {self.type} has {self.words}")
        return self


class Write(Section):
    point: str
    value: float


class Control(Section):
    take_over: list[Write] = Field(default_factory=list)
    release: list[Write] = Field(default_factory=list)
    renew_s: float = Field(default=5.0, ge=0.1, le=3600)
    revert_s: float = Field(default=15.0, ge=1, le=86400)


class Profile(Section):
    points: dict[str, Point]
    control: Control = Control()

    @property
    def is_switched(self) -> bool:
        return "switch" in self.points and "power_setpoint" not in self.points

    @property
    def setpoint_name(self) -> str:
        return "switch" if self.is_switched else "power_setpoint"

    @model_validator(mode="after")
    def _points_have_a_use(self) -> Self:
        writes = [*self.control.take_over, *self.control.release]
        for write in writes:
            if write.point not in self.points:
                hint = suggestion(write.point, self.points)
                raise ValueError(f'control: there is no point "{write.point}"; {hint}')
        written = {write.point for write in writes}.union(WRITE_POINTS)
        for name, point in self.points.items():
            if name in written and point.table != "holding":
                raise ValueError(f'points.{name}.table: it is written, so it must be "holding"')
            if name not in written and name not in READ_POINTS:
                hint = suggestion(name, READ_POINTS + WRITE_POINTS)
                raise ValueError(f"points.{name}: unknown point; {hint}")
        if "revert_timer" in self.points:
            if self.control.revert_s < 2 * self.control.renew_s:
                raise ValueError("control.revert_s: must be at least twice control.renew_s")
            writes.append(Write(point="revert_timer", value=self.control.revert_s))
        for write in writes:
            low, high = self.points[write.point].span
            if not low <= write.value <= high:
                raise ValueError(f"points.{write.point}: cannot hold {write.value:g}")
        return self

    @model_validator(mode="after")
    def _points_do_not_straddle(self) -> Self:
        placed = sorted(self.points.items(), key=lambda each: (each[1].table, each[1].address))
        for (name, point), (next_name, after) in pairwise(placed):
            same = (point.address, point.words) == (after.address, after.words)
            if point.table == after.table and after.address < point.address + point.words:
                if same:
                    continue
                raise ValueError(
                    f"points.{next_name}.address: overlaps {name}, which takes "
                    f"{point.words} registers from {point.address}"
                )
        return self
