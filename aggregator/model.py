"""The records of the pool's API, after the data model of Energies 2021, 14, 1242."""

from datetime import timedelta
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from aggregator.methods.coalition.request import MAX_STEPS
from gateway.flexframe.commands import ProductName, Time
from gateway.flexframe.records import rfc3339

Ref = Annotated[str, Field(pattern=r"^[^\W_][\w.:@-]{0,199}$")]
Text = Annotated[str, Field(max_length=500)]
Amount = Annotated[float, Field(ge=-1e9, le=1e9)]


def _in_reach(moment: Time) -> Time:
    if not 1970 <= moment.year < 3000:
        raise ValueError("must be between the years 1970 and 3000")
    return moment


Moment = Annotated[Time, AfterValidator(_in_reach)]


class Entry(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    kind: ClassVar[str]
    refers: ClassVar[dict[str, str]] = {}
    """Each field that names another record, and that record's kind."""

    ref: Ref
    name: Text = ""


class Asset(Entry):
    """A site, a DER as `site:der`, or anything else that has data points."""

    kind = "assets"


class ControlArea(Entry):
    kind = "control-areas"


class Market(Entry):
    kind = "markets"

    product: ProductName | Literal["power", "power_factor"] = "power"
    method: Literal["coalition", "price", "bids"] = "coalition"
    least_bid_kw: float = Field(default=0.0, ge=0, le=1e9)
    cover_largest: bool = Field(default=False, description="Still met if the largest site is lost.")
    cover_unreachable: bool = Field(
        default=False,
        description="Replace a site that is out of reach at once, though it may go on delivering.",
    )
    ramp_s: float = Field(default=30.0, gt=0, description="A change of power is complete in this.")
    pay: Literal["bid", "marginal"] = "bid"
    all_assets: bool = Field(default=False, description="Every asset counts as enrolled.")
    margin_kw: float = Field(default=1.0, ge=0, le=1e9)
    price_step: float = Field(default=0.01, gt=0, le=1e6)
    least_price: float = Field(default=0.0, ge=-1e6, le=1e6)
    greatest_price: float = Field(default=2.0, ge=-1e6, le=1e6)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.method != "coalition" and self.product != "power":
            raise ValueError('only the product "power" can be had by price or by bids')
        if self.least_price > self.greatest_price:
            raise ValueError("least_price must not be above greatest_price")
        return self


class _Trade(Entry):
    refers: ClassVar[dict[str, str]] = {"market": Market.kind, "control_area": ControlArea.kind}

    market: Ref
    control_area: Ref | None = None
    price_per_kwh: Amount | None = None
    quantity_kw: Amount | Annotated[list[Amount], Field(min_length=1, max_length=MAX_STEPS)] = (
        Field(description="One value, or one for each equal step. Positive is injection.")
    )
    start: Moment
    period_s: float = Field(ge=1, le=7 * 86400)

    @property
    def steps_kw(self) -> list[float]:
        return self.quantity_kw if isinstance(self.quantity_kw, list) else [self.quantity_kw]

    @property
    def step_s(self) -> float:
        return self.period_s / len(self.steps_kw)

    @property
    def start_s(self) -> float:
        return self.start.timestamp()

    @property
    def end_s(self) -> float:
        return (self.start + timedelta(seconds=self.period_s)).timestamp()


class Offer(_Trade):
    kind = "offers"

    status: Literal["draft", "submitted", "accepted", "rejected", "withdrawn"] = "draft"


class Imbalance(BaseModel):
    """Where a power factor is to be corrected: at a meter, or by figures that are given here."""

    model_config = Entry.model_config

    grid_location: Text | None = Field(
        default=None, description="With a meter, the sites at or below this are behind it too."
    )
    reactive_kvar: Amount | None = Field(
        default=None, description="Without a meter. The order's quantity is the active power."
    )
    power_factor: float = Field(default=0.99, gt=0, le=1)
    meter: Ref | None = Field(default=None, description="The site whose connection meter it is.")
    meter_delay_s: float = Field(
        default=3.0, ge=0, le=60, description="How long that meter takes to show a change."
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.meter is None) == (self.reactive_kvar is None):
            raise ValueError("give either a meter or reactive_kvar")
        if self.meter is None and self.grid_location is None:
            raise ValueError("reactive_kvar needs a grid_location")
        if self.meter and ":" in self.meter:
            raise ValueError("meter: name the site, whose connection meter is then read")
        return self


class Order(_Trade):
    """An accepted order is dispatched, and can then only be resized or cancelled."""

    kind = "orders"
    refers: ClassVar[dict[str, str]] = {**_Trade.refers, "offer": Offer.kind}

    status: Literal["draft", "accepted", "rejected", "cancelled"] = "draft"
    offer: Ref | None = None
    imbalance: Imbalance | None = None

    def change_fault(self, before: Self, market: Market) -> str | None:
        """Why it cannot take the place of an order that was accepted."""
        changed = {name for name, value in self if value != getattr(before, name)}
        if not changed or (changed == {"status"} and self.status == "cancelled"):
            return None
        if before.status != "accepted":
            return f"it is {before.status}, and can no longer be changed"
        if market.method == "bids":
            return "an order for bids that was accepted can only be cancelled"
        if changed - {"quantity_kw", "period_s"}:
            return "once accepted, it can only be cancelled, or change its quantity_kw and period_s"
        return None

    def fault(self, market: Market, now_s: float) -> str | None:
        """Why it cannot be accepted on that market."""
        sizes_kw = [abs(kw) for kw in self.steps_kw if kw]
        if self.end_s <= now_s:
            return f"it is already over: the pool's time is {rfc3339(now_s)}"
        if min(sizes_kw, default=market.least_bid_kw) < market.least_bid_kw:
            return f"quantity_kw is below the market's minimum bid of {market.least_bid_kw:g} kW"
        if (market.product == "power_factor") != (self.imbalance is not None):
            return 'imbalance and the product "power_factor" go together'
        if not market.product.startswith("power") and min(self.steps_kw) < 0:
            return "a capacity is not negative"
        if len(self.steps_kw) > 1 and (market.method == "bids" or self.imbalance):
            return "this market takes a single quantity_kw"
        return None if 1 <= self.step_s <= 86400 else "a step must last from a second to a day"


class _Membership(Entry):
    asset: Ref
    start: Moment | None = None
    end: Moment | None = None

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.start and self.end and self.start >= self.end:
            raise ValueError("end must be after start")
        return self

    @property
    def span_s(self) -> tuple[float, float]:
        return (
            self.start.timestamp() if self.start else 0.0,
            self.end.timestamp() if self.end else 1e12,
        )


class Enrolment(_Membership):
    kind = "enrolments"
    refers: ClassVar[dict[str, str]] = {"asset": Asset.kind, "market": Market.kind}

    market: Ref


class Assignment(_Membership):
    kind = "assignments"
    refers: ClassVar[dict[str, str]] = {"asset": Asset.kind, "control_area": ControlArea.kind}

    control_area: Ref


class GridCap(Entry):
    """Bounds the power of the DERs at and below a place, whatever the pool orders."""

    kind = "grid-caps"

    grid_location: Text
    export_kw: float | None = Field(default=None, ge=0, le=1e9)
    import_kw: float | None = Field(default=None, ge=0, le=1e9, description="Without a sign.")

    @model_validator(mode="after")
    def _caps_something(self) -> Self:
        if self.sides_kw == (None, None):
            raise ValueError("give export_kw, import_kw or both")
        return self

    @property
    def sides_kw(self) -> tuple[float | None, float | None]:
        return self.export_kw, self.import_kw


class MeasurementType(Entry):
    kind = "measurement-types"

    unit: Text = ""
    joins: Literal["sum", "mean"] = Field(default="sum", description="How assets add up.")


class DataPoint(Entry):
    kind = "data-points"
    refers: ClassVar[dict[str, str]] = {
        "asset": Asset.kind,
        "measurement_type": MeasurementType.kind,
    }

    asset: Ref
    measurement_type: Ref
    time: Moment
    value: float


KINDS: tuple[type[Entry], ...] = (
    Asset,
    ControlArea,
    Market,
    Offer,
    Order,
    Enrolment,
    Assignment,
    GridCap,
    MeasurementType,
    DataPoint,
)
SAMPLED = (
    MeasurementType(ref="power_kw", unit="kW"),
    MeasurementType(ref="setpoint_kw", unit="kW"),
    MeasurementType(ref="baseline_kw", unit="kW"),
    MeasurementType(ref="reactive_kvar", unit="kvar"),
    MeasurementType(ref="soc_pct", unit="%", joins="mean"),
    MeasurementType(ref="frequency_hz", unit="Hz", joins="mean"),
)
"""Those that come from the sites' samples."""
