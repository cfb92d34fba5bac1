"""What a user can say about a recording that does not say it itself.

This is the one list of reading options. Each is a flag of every command that reads a file, and a
key wherever a site or scenario file names a recording.
"""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_Text = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)]
"""A column's position may be written without quotes."""


class ReadOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    timezone: str | None = Field(
        default=None,
        description="Zone of stamps with no offset, such as Europe/Oslo. Default: UTC.",
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="Whether 01/02 is day/month or month/day."
    )
    decimal: Literal["point", "comma"] | None = Field(default=None, description="The decimal mark.")
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1250.")
    time_column: _Text | None = Field(default=None, description="The time's heading or position.")
    column: _Text | None = Field(
        default=None, description="The heading or position of the frequency or measured power."
    )
    unit: str | None = Field(
        default=None,
        description="For columns that state none: W, kW, MW, Wh, kWh or MWh; "
        "hz, mhz, deviation-hz or deviation-mhz.",
    )
    quantity: Literal["power", "energy", "counter"] | None = Field(
        default=None, description="Power, energy for each interval, or a running counter."
    )
    stamped: Literal["start", "end"] | None = Field(
        default=None, description="Which end of its interval a row's time marks."
    )
    negate: bool = Field(default=False, description="The file counts injected power as negative.")
    missing: _Text | None = Field(
        default=None, description="Numbers that stand for no value, such as -999."
    )
    where: str | None = Field(default=None, description="Read only some rows, as in Device=2.")
    sum_over: _Text | None = Field(
        default=None, description="Add up the powers of the devices that this column names."
    )

    def over(self, others: "ReadOptions", *names: str) -> Self:
        """These options, and for those not given the `others`: the named ones, or else all."""
        unset = [name for name in names or ReadOptions.model_fields if not getattr(self, name)]
        return self.model_copy(update={name: getattr(others, name) for name in unset})

    def given(self) -> list[str]:
        return [name for name in ReadOptions.model_fields if getattr(self, name)]
