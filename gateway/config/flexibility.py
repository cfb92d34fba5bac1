"""A DER's tables for a flexible start, a price signal and bids."""

from datetime import time
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from gateway.config.section import Section
from gateway.control.spec import PriceRule, Startup

Kilowatts = Annotated[float, Field(ge=-1e7, le=1e7)]
Price = Annotated[float, Field(ge=-1e6, le=1e6)]


def _time_of_day(value: object) -> time:
    try:
        found = time.fromisoformat(value.zfill(5)) if isinstance(value, str) else value
    except ValueError:
        found = None
    if not isinstance(found, time) or found.tzinfo or (isinstance(value, str) and ":" not in value):
        raise ValueError('must be a time of day in the site\'s timezone, such as "07:00"')
    return found


TimeOfDay = Annotated[time, BeforeValidator(_time_of_day)]


class StartupSettings(Section):
    profile_kw: list[Kilowatts] = Field(min_length=1, max_length=1440)
    step_s: float = Field(ge=1, le=86400)
    earliest: TimeOfDay
    latest: TimeOfDay

    @model_validator(mode="after")
    def _fits_in_a_day(self) -> Self:
        opens_s, closes_s = (3600 * t.hour + 60 * t.minute for t in (self.earliest, self.latest))
        if (closes_s - opens_s) % 86400 + self.spec().duration_s > 23 * 3600:
            raise ValueError("the window and the profile together must be at most 23 hours")
        return self

    def spec(self) -> Startup:
        return Startup(tuple(self.profile_kw), self.step_s, self.earliest, self.latest)


class PriceSettings(Section):
    start_per_kwh: Price
    stop_per_kwh: Price
    run_kw: Kilowatts | None = None

    def spec(self, full_kw: float) -> PriceRule:
        return PriceRule(self.start_per_kwh, self.stop_per_kwh, self.run_kw or full_kw)


class BidSettings(Section):
    power_kw: Kilowatts
    duration_s: float = Field(ge=1, le=86400)
    price_per_kwh: Price
    valid_s: float = Field(default=900.0, ge=10, le=86400)
