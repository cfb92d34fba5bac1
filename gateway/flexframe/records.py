"""What the gateway records and reports: samples, events and alarms."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict


def rfc3339(unix_s: float) -> str:
    """A time as it is written everywhere outside the gateway: UTC, to the millisecond."""
    moment = datetime.fromtimestamp(round(unix_s, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Record(BaseModel):
    """Readers ignore fields that they do not know, so that later releases can add some."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class ProductSample(Record):
    sold_kw: float
    maintained_kw: float
    activation_kw: float


class DerSample(Record):
    power_kw: float | None
    setpoint_kw: float | None
    soc_pct: float | None


class Sample(Record):
    """The site at one moment. The store gives it its `seq`."""

    seq: int | None = None
    time: str
    clock_synced: bool
    frequency_hz: float | None
    frequency_source: str | None
    power_kw: float | None
    setpoint_kw: float
    baseline_kw: float
    shortfall_kw: float
    products: dict[str, ProductSample]
    ders: dict[str, DerSample]


class Alarm(Record):
    """Something that is wrong now. `code` and `subject` identify it; `message` is for people."""

    code: str
    subject: str | None = None
    message: str


class Event(Record):
    """An alarm that came or went, or another change of state. The store gives it its `seq`."""

    seq: int | None = None
    time: str
    kind: Literal["raised", "cleared", "info"]
    code: str
    subject: str | None = None
    message: str
