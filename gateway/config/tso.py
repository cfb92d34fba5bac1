"""The `[tso]` table: how the site is named in the files that its TSO gets."""

from typing import Literal

from pydantic import Field

from gateway.config.section import Section


class TsoSettings(Section):
    resource: str | None = Field(default=None, pattern=r"^[A-Za-z0-9][A-Za-z0-9.-]{0,63}$")
    area: str = Field(default="Area", pattern=r"^[A-Za-z0-9-]{1,16}$")
    timezone: Literal["UTC", "CET"] = "UTC"
    measurement_lag_s: float = Field(default=1.0, ge=0, le=10)
    power: Literal["ders", "connection"] = "ders"
