"""One value of a device: where it lies, and how it is encoded."""

import struct
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.config.section import Label, Section
from gateway.config.sunspec_fields import keys_of

Table = Literal["input", "holding", "coil", "discrete"]
BIT_TABLES = ("coil", "discrete")
PointType = Literal[
    "bit", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]

STRUCT_CODES: dict[PointType, str] = {
    "bit": ">H",
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
_WORDS = {name: struct.calcsize(code) // 2 for name, code in STRUCT_CODES.items()}

MAX_READ_WORDS = 125


class Point(Section):
    table: Table
    address: int = Field(ge=0, le=0xFFFF)
    type: PointType
    model: int | None = Field(default=None, ge=1, lt=0xFFFF)
    """A SunSpec model, from whose ID register `address` and `factor` then count."""
    point: str | None = None
    """Its name in that model, which gives its place and its encoding."""
    word_order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = Field(default=0.0, ge=-1e12, le=1e12)
    missing: list[int] = Field(default_factory=list)
    mask: int | None = Field(default=None, ge=1, lt=2**64)
    write_function: Literal[6, 16] | None = None
    factor: int | None = Field(default=None, ge=0, le=0xFFFF)
    percent_of: str | None = None
    unit: int | None = Field(default=None, ge=0, le=255)
    slow: bool = False
    stored: bool = False
    zero: list[int] = Field(default_factory=list)
    ready: list[int] = Field(default_factory=list)
    asleep: list[int] = Field(default_factory=list)
    waking: list[int] = Field(default_factory=list)
    when: list[int] = Field(default_factory=list)
    names: dict[int, Label] = Field(default_factory=dict)
    bits: dict[int, Label] = Field(default_factory=dict)
    optional: bool = False

    @property
    def words(self) -> int:
        return _WORDS[self.type]

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @property
    def extent(self) -> tuple[int, int]:
        """The registers, first and past the last, that hold the value and its scale factor."""
        factor = self.address if self.factor is None else self.factor
        return min(self.address, factor), max(self.address + self.words, factor + 1)

    @property
    def span(self) -> tuple[float, float]:
        """The minimum and the maximum value that fit."""
        bits = 16 * self.words
        if self.is_float:
            raw = -3.4e38, 3.4e38
        elif self.type == "bit":
            raw = 0, 1
        elif self.type.startswith("u"):
            raw = 0, 2**bits - 1
        else:
            raw = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
        low, high = sorted(each * self.scale + self.offset for each in raw)
        return low, high

    @model_validator(mode="before")
    @classmethod
    def _placed_in_a_model(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        model, name = table.get("model"), table.get("point")
        if model is None:
            if name is not None:
                raise ValueError("point names a point of a SunSpec model; add model")
            return table
        if table.get("table", "holding") != "holding" or table.get("unit") is not None:
            raise ValueError("a SunSpec model is in the holding registers of the device's own unit")
        if name is not None and "address" in table:
            raise ValueError("give the point's name in the model, or its address, and not both")
        is_named = type(model) is int and isinstance(name, str)
        return {"table": "holding"} | (keys_of(model, str(name)) if is_named else {}) | table

    @field_validator("names", "bits", mode="before")
    @classmethod
    def _numbered(cls, table: object) -> object:
        """TOML's keys are text."""
        if not isinstance(table, dict):
            return table
        try:
            return {int(str(key), 0): name for key, name in table.items()}
        except ValueError:
            raise ValueError('each key must be a whole number, as in { 3 = "too hot" }') from None

    @model_validator(mode="after")
    def _codes_can_occur(self) -> Self:
        codes = [*self.ready, *self.asleep, *self.waking, *self.when]
        if (codes or self.bits) and (self.scale != 1 or self.offset or self.words > 2):
            raise ValueError("a code or a set of bits has at most 32 bits, and no scale or offset")
        if len(set(codes)) < len(codes):
            raise ValueError("a value is listed twice among ready, asleep, waking and when")
        if self.bits and (self.when or self.is_float or self.type == "bit"):
            raise ValueError("bits is for a register of flags, which has no when")
        low, high = (0, self.mask) if self.mask else self.span
        for code in (*codes, *self.names):
            if not low <= code <= high or (self.mask and code & ~self.mask):
                raise ValueError(f"{code} can never be its value; check its type and mask")
        for bit in self.bits:
            if not (0 <= bit < 16 * self.words and (self.mask or -1) >> bit & 1):
                raise ValueError(f"bits: it has no bit {bit}; check its type and mask")
        return self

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
        if (self.table in BIT_TABLES) != (self.type == "bit"):
            raise ValueError('the table "coil" or "discrete" and the type "bit" go together')
        if self.mask and (self.is_float or self.type == "bit" or self.mask >> 16 * self.words):
            raise ValueError(f"mask must be bits of a whole number, and fit a {self.type}")
        if self.extent[1] - self.extent[0] > MAX_READ_WORDS:
            raise ValueError("factor must be near enough to be read with the value")
        if self.write_function == 6 and self.words > 1:
            raise ValueError(f"function 6 writes one register, and {self.type} has {self.words}")
        return self
