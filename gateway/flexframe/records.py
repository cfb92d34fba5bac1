"""What the gateway records and reports: samples, events and alarms."""

from datetime import UTC, datetime
from typing import Literal, NotRequired

from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypedDict


def rfc3339(unix_s: float) -> str:
    """A time as it is written everywhere outside the gateway: UTC, to the millisecond."""
    moment = datetime.fromtimestamp(round(unix_s, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Record(BaseModel):
    """Readers ignore fields that they do not know, so that later releases can add some."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class ProductSample(TypedDict):
    sold_kw: float
    maintained_kw: float
    activation_kw: float
    shortfall_kw: NotRequired[float]
    """What the limits cut from its activation, while they do."""
    tested_kw: NotRequired[float]
    """During a test, in which nothing is offered, the capacity that is maintained for the test."""
    # Only for an FCR product on a site with storage:
    nem_kw: NotRequired[float]
    """Its share of the baseline's shift; negative recharges."""
    nem: NotRequired[bool]
    """Whether a shift is being requested. The power follows over five minutes."""
    aem: NotRequired[bool]
    endurance_min: NotRequired[float]


class DerSample(TypedDict):
    power_kw: float | None
    setpoint_kw: float | None
    request_kw: NotRequired[float]
    """The power that is wanted of it, where a trim or an open limit makes its setpoint differ."""
    soc_pct: NotRequired[float | None]
    available_kw: NotRequired[float | None]
    reactive_kvar: NotRequired[float | None]
    capacity_up_kw: NotRequired[float]
    capacity_down_kw: NotRequired[float]
    """From its baseline, reserves included. For PV and wind, all that is available, either way."""
    up_kw: NotRequired[float]
    down_kw: NotRequired[float]
    """The same two, under the names that a frame gives to what the reserves leave free."""
    price_per_kwh: NotRequired[float]
    """While it runs on a price signal or an award."""
    setpoint_kvar: NotRequired[float | None]


class Sample(TypedDict):
    """The site at one moment. Positive power is injection into the grid."""

    seq: NotRequired[int | None]
    time: str
    clock_synced: bool
    frequency_hz: float | None
    frequency_source: str | None
    power_kw: float | None
    setpoint_kw: float
    baseline_kw: float
    shortfall_kw: float
    power_error_kw: NotRequired[float]
    """Measured power less `setpoint_kw`, while that is beyond what the rules allow."""
    connection_kw: NotRequired[float | None]
    """The power at the grid connection, on a site that has a meter there."""
    connection_kvar: NotRequired[float]
    """The reactive power there, while that meter gives both."""
    reactive_kvar: NotRequired[float | None]
    """The measured sum, on a site where a DER reports or takes reactive power."""
    min_kw: float
    max_kw: float
    import_limit_kw: NotRequired[float]
    """The lowest import limit at the grid connection, while there is one."""
    import_limit_by: NotRequired[str]
    """Whose it is: `site_file`, `mqtt/<order id>`, `iec104`, `modbus`, `ripple_control/<name>`."""
    export_limit_kw: NotRequired[float]
    export_limit_by: NotRequired[str]
    soc_pct: float | None
    test: str | None
    """The test that is running. Meanwhile no product has maintained capacity."""
    applied_hz: float | None
    """The test's signal, which control follows in place of `frequency_hz`."""
    products: dict[str, ProductSample]
    ders: dict[str, DerSample]


class Alarm(Record):
    """Something that is wrong now. `code` and `subject` identify it; `message` is for people."""

    code: str
    subject: str | None = None
    message: str
    rests_on: tuple[str | None, ...] | None = Field(default=None, exclude=True)
    """The subjects whose alarms can explain this one, the likeliest first, if not its own."""


class Event(Record):
    """An alarm that came or went, or another change of state. `seq` numbers events in order."""

    seq: int | None = None
    time: str
    kind: Literal["raised", "cleared", "info"]
    code: str
    subject: str | None = None
    message: str
