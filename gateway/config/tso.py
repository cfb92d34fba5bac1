"""The `[tso]` table: the site's tests and files for its TSO, and what only the applicant knows."""

from typing import Literal

from pydantic import Field

from gateway.config.section import Label, LocalPath, Section


class TsoSettings(Section):
    resource: str | None = Field(default=None, pattern=r"^[A-Za-z0-9][A-Za-z0-9.-]{0,63}$")
    area: str | None = Field(default=None, pattern=r"^[A-Za-z0-9-]{1,16}$")
    timezone: Literal["UTC", "CET"] = "UTC"
    measurement_lag_s: float = Field(default=1.0, ge=0, le=10)
    power: Literal["ders", "connection"] = "ders"
    agreed_log_hz: float | None = Field(default=None, ge=1, le=10)
    applicant: Label | None = None
    cover_letter: LocalPath | None = None
    measuring_point: Label | None = None
    load_type: Label | None = None
    frequency_accuracy_mhz: float | None = Field(default=None, gt=0, le=1000)
    power_accuracy_pct: float | None = Field(default=None, gt=0, le=100)
