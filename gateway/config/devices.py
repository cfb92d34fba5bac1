"""The [meters.*] and [ders.*] tables."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gateway.config.address import Address, parse_address
from gateway.config.bench import PlantTruth, SensorTruth
from gateway.config.flexibility import (
    BidSettings,
    Kilowatts,
    Price,
    PriceSettings,
    StartupSettings,
    TimeOfDay,
)
from gateway.config.profile import PART, Profile
from gateway.config.section import Label, Section
from gateway.control.spec import (
    CONSUMER_KINDS,
    WEATHER_KINDS,
    DerSpec,
    Due,
    Kind,
    ReactiveLimits,
    Response,
    Runtime,
    Storage,
)

Percent = Annotated[float, Field(ge=0, le=100)]
Seconds = Annotated[float, Field(ge=0, le=7 * 86400)]

SWITCH_REST_S = 1.0
"""Unless the site says more, so that noise on the frequency cannot make a relay chatter."""

SPEED_KEYS = {"dead_time_s", "lag_s"}

_TYPICAL: dict[str, tuple[float, float, float, float]] = {
    # cost up and down for each kWh, dead time and lag in seconds
    "battery": (0.05, 0.05, 0.1, 0.2),
    "pv": (0.0, 0.1, 0.5, 0.5),
    "wind": (0.0, 0.1, 1.0, 2.0),
    "generator": (0.3, -0.3, 15.0, 10.0),
    "load": (0.08, 0.08, 0.1, 0.1),
    "ev_charger": (0.02, 0.02, 2.0, 1.0),
}


def _address(text: object, info: ValidationInfo) -> Address:
    return parse_address(text, (info.context or {}).get("folder"))


class DeviceSettings(Section):
    profile: str
    address: Annotated[Address, PlainValidator(_address)]
    poll_hz: float = Field(default=10.0, ge=0.01, le=200)
    timeout_s: float = Field(default=0.5, ge=0.01, le=30)
    invert: list[Literal["power", "power_setpoint", "reactive_power", "reactive_setpoint"]] = Field(
        default_factory=list
    )
    word_order: Literal["big", "little"] | None = None
    override: list[
        Literal["frequency_resolution", "frequency_rate", "flash_wear", "state", "zero_limits"]
    ] = Field(default_factory=list)
    bench: SensorTruth = SensorTruth()

    @property
    def stale_after_s(self) -> float:
        return max(2.0, 3 / self.poll_hz)

    @property
    def heeds_state(self) -> bool:
        return "state" not in self.override

    @property
    def heeds_zeros(self) -> bool:
        return "zero_limits" not in self.override

    def adapted(self, profile: Profile) -> Profile:
        """The profile as this installation needs it."""
        points = {}
        for name, point in profile.points.items():
            stands_for = "power" if name.startswith(PART) else name
            stands_for = "power_setpoint" if name.startswith("setpoint_l") else stands_for
            changes = {
                "scale": -point.scale if stands_for in self.invert else point.scale,
                "word_order": self.word_order or point.word_order,
                "address": point.address + self._channel_offset * (point.table == "coil"),
            }
            points[name] = point.model_copy(update=changes)
        return profile.model_copy(update={"points": points})

    @property
    def _channel_offset(self) -> int:
        return 0


class MeterSettings(DeviceSettings):
    poll_hz: float = Field(default=20.0, ge=0.01, le=200)


class PlantModel(Section):
    """How the DER behaves. The bench acts this out, and control plans for its speed."""

    dead_time_s: float = Field(default=0.1, ge=0, le=3600)
    lag_s: float = Field(default=0.2, ge=0, le=3600)
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    gain: float = Field(default=1.0, ge=-1000, le=1000)
    charge_loss_pct: float = Field(default=4.0, ge=0, le=50)
    discharge_loss_pct: float = Field(default=4.0, ge=0, le=50)
    standing_loss_kw: float = Field(default=0.0, ge=0, le=1e7)
    empty_loss_kw: float | None = Field(default=None, ge=0, le=1e7)
    start_soc_pct: Percent = 50.0
    available_kw: float | None = Field(default=None, ge=0)
    overstates_pct: float = Field(default=0.0, ge=-100, le=1000)


class DerSettings(DeviceSettings):
    kind: Kind
    min_kw: Kilowatts
    max_kw: Kilowatts
    baseline_kw: Kilowatts = 0.0
    release_kw: Kilowatts = 0.0
    steps_kw: list[Kilowatts] = Field(default_factory=list, max_length=100)
    power_meter: str | None = None
    hybrid_with: str | None = None
    hybrid_max_kw: float | None = Field(default=None, gt=0, le=1e7)
    auto_start: bool = False
    auto_reset_tries: int = Field(default=0, ge=0, le=10)
    keep_found_limit: bool = True
    can_stop: bool = True
    phases: Literal[1, 2, 3] = 3
    voltage_v: float = Field(default=230.0, ge=100, le=1000)
    channel: int = Field(default=1, ge=1, le=2000)
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    write_interval_s: float = Field(default=0.0, ge=0, le=3600)
    min_run_s: Seconds | None = None
    min_stop_s: Seconds | None = None
    max_run_s: Seconds | None = None
    max_stop_s: Seconds | None = None
    up_cost_per_kwh: Price = 0.0
    down_cost_per_kwh: Price = 0.0
    capacity_kwh: float | None = Field(default=None, gt=0, le=1e8)
    min_soc_pct: Percent = 5.0
    max_soc_pct: Percent = 95.0
    due_at: TimeOfDay | None = None
    due_soc_pct: Percent | None = None
    max_kva: float | None = Field(default=None, gt=0, le=1e7)
    min_kvar: float | None = Field(default=None, ge=-1e7, le=0)
    max_kvar: float | None = Field(default=None, ge=0, le=1e7)
    min_power_factor: float = Field(default=0.0, ge=0, le=1)
    startup: StartupSettings | None = None
    price: PriceSettings | None = None
    bids: list[BidSettings] = Field(default_factory=list, max_length=20)
    publish_costs: bool = False
    contract: Label | None = None
    start_cost: Price | None = None
    stop_cost: Price | None = None
    delay_cost_per_h: Price | None = None
    reactive_cost_per_kvarh: Price | None = None
    level_cost_per_h: list[Price] | None = Field(default=None, min_length=2, max_length=101)
    stop_on_lost_link_s: float | None = Field(default=None, ge=5, le=7 * 86400)
    model: PlantModel = Field(default=PlantModel(), validate_default=True)
    bench: PlantTruth = PlantTruth()
    _partner: "DerSettings | None" = PrivateAttr(default=None)

    @property
    def partner(self) -> "DerSettings | None":
        """The other DER of its hybrid inverter."""
        return self._partner

    @property
    def output_kw(self) -> float:
        """For a hybrid's PV, the AC rating that it shares. Each DER's own is all that is sure."""
        if not (self.hybrid_with and self.partner):
            return math.inf
        return self.hybrid_max_kw or max(self.max_kw, self.partner.max_kw)

    def beside(self, partner: "DerSettings | None") -> Self:
        paired = self.model_copy()
        paired._partner = partner
        return paired

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_its_kind(cls, table: Any) -> Any:
        kind = table.get("kind") if isinstance(table, dict) else None
        if not isinstance(kind, str) or kind not in _TYPICAL:
            return table
        up, down, _, _ = _TYPICAL[kind]
        table = {"up_cost_per_kwh": up, "down_cost_per_kwh": down} | table
        if kind == "ev_charger":
            table = {"min_soc_pct": 0.0, "max_soc_pct": 100.0} | table
        if kind != "battery":
            table.setdefault("max_kw" if kind in CONSUMER_KINDS else "min_kw", 0.0)
        if kind in (*WEATHER_KINDS, *CONSUMER_KINDS):
            full_kw = table.get("min_kw" if kind in CONSUMER_KINDS else "max_kw")
            full_kw = 0.0 if "startup" in table else full_kw
            for key in ("baseline_kw", "release_kw") if type(full_kw) in (int, float) else ():
                table.setdefault(key, full_kw)
        return table

    @field_validator("model")
    @classmethod
    def _speed_of_its_kind(cls, model: PlantModel, info: ValidationInfo) -> PlantModel:
        """`model_fields_set` goes on saying what was typed."""
        _, _, dead_time_s, lag_s = _TYPICAL[info.data.get("kind", "battery")]
        typed = model.model_dump(exclude_unset=True)
        values = {"dead_time_s": dead_time_s, "lag_s": lag_s} | typed
        return PlantModel.model_construct(set(typed), **values)

    @model_validator(mode="after")
    def _range_suits_its_kind(self) -> Self:
        low_kw, high_kw, kind = self.min_kw, self.max_kw, self.kind
        if kind == "battery" and not (low_kw <= 0 <= high_kw and low_kw < high_kw):
            raise ValueError(
                "min_kw to max_kw must be a range that includes 0; positive is injection, "
                "so min_kw is the charging power with a minus sign"
            )
        if kind in CONSUMER_KINDS and not (low_kw <= high_kw <= 0 and low_kw < 0):
            raise ValueError(
                "a consumer's power is negative: min_kw is its maximum draw with a minus sign, "
                "and max_kw its minimum"
            )
        if kind in WEATHER_KINDS and not low_kw == 0 < high_kw:
            raise ValueError(f"{kind} runs from min_kw = 0 to a positive max_kw")
        if kind == "generator" and not (0 <= low_kw <= high_kw and high_kw > 0):
            raise ValueError("a generator's min_kw to max_kw must be a positive range")
        if self.steps_kw and kind in ("battery", *WEATHER_KINDS):
            raise ValueError("steps_kw is for generators, loads and EV chargers")
        given = {"baseline_kw": [self.baseline_kw], "release_kw": [self.release_kw]}
        given |= {"steps_kw": self.steps_kw, "bids": [bid.power_kw for bid in self.bids]}
        given["startup.profile_kw"] = self.startup.profile_kw if self.startup else []
        given["price.run_kw"] = [self.price.spec(self._full_kw).run_kw] if self.price else []
        for key, values in given.items():
            if not all(low_kw <= kw <= high_kw or (kw == 0 and self.can_stop) for kw in values):
                raise ValueError(f"{key} must lie between min_kw and max_kw")
        return self

    @model_validator(mode="after")
    def _storage_and_times_hold(self) -> Self:
        if self.kind == "battery" and self.capacity_kwh is None:
            raise ValueError("capacity_kwh is missing; add it")
        if self.kind not in ("battery", *CONSUMER_KINDS) and self.capacity_kwh is not None:
            raise ValueError("capacity_kwh is for batteries, and consumers with storage; remove it")
        if self.min_soc_pct >= self.max_soc_pct:
            raise ValueError("min_soc_pct must be below max_soc_pct")
        times = self._runtime()
        if times.min_run_s > times.max_run_s or times.min_stop_s > times.max_stop_s:
            raise ValueError("max_run_s and max_stop_s must be at least their min_ values")
        return self

    @model_validator(mode="after")
    def _flexibility_holds(self) -> Self:
        if (self.due_at is None and self.due_soc_pct) or (self.due_at and not self.capacity_kwh):
            raise ValueError("a level that is due needs due_at and capacity_kwh")
        if (due := self._due()) and (due.soc_pct > self.max_soc_pct or due.net_kw <= 0):
            raise ValueError(
                "the level that is due cannot be reached within max_soc_pct and min_kw"
            )
        if self.max_kva is not None and self.max_kva < max(-self.min_kw, self.max_kw):
            raise ValueError("max_kva must be at least the maximum active power")
        if self.price:
            rule = self.price.spec(self._full_kw)
            if rule.run_kw * (rule.start_per_kwh - rule.stop_per_kwh) < 0:
                raise ValueError(
                    "price: a producer's stop_per_kwh is at most its start_per_kwh, "
                    "and a consumer's at least"
                )
        return self

    @property
    def is_weather_driven(self) -> bool:
        return self.kind in WEATHER_KINDS

    def current_a(self, power_kw: float) -> float:
        return 1000 * abs(power_kw) / (self.voltage_v * self.phases)

    @property
    def _channel_offset(self) -> int:
        return self.channel - 1

    @property
    def _full_kw(self) -> float:
        return self.min_kw if self.kind in CONSUMER_KINDS else self.max_kw

    def _due(self) -> Due | None:
        if self.due_at is None:
            return None
        net_kw = -self.min_kw * (1 - self.model.charge_loss_pct / 100) - self.model.standing_loss_kw
        return Due(self.due_soc_pct or self.max_soc_pct, self.due_at, net_kw)

    def _reactive(self) -> ReactiveLimits:
        kva = self.max_kva or max(-self.min_kw, self.max_kw)
        low = -kva if self.min_kvar is None else max(self.min_kvar, -kva)
        high = kva if self.max_kvar is None else min(self.max_kvar, kva)
        return ReactiveLimits(kva, low, high, self.min_power_factor)

    @property
    def has_run_times(self) -> bool:
        return any((self.min_run_s, self.min_stop_s, self.max_run_s, self.max_stop_s))

    def _runtime(self) -> Runtime:
        return Runtime(
            SWITCH_REST_S if self.min_run_s is None else self.min_run_s,
            SWITCH_REST_S if self.min_stop_s is None else self.min_stop_s,
            self.max_run_s or math.inf,
            self.max_stop_s or math.inf,
        )

    def _response(self, profile: Profile) -> Response:
        model = self.model
        is_typed = model.model_fields_set & SPEED_KEYS or profile.device.dead_time_s
        return Response(
            max(model.dead_time_s, profile.device.dead_time_s),
            model.lag_s,
            model.ramp_kw_per_s or math.inf,
            "typed" if is_typed else "default",
        )

    def _resolution_kw(self, profile: Profile) -> float:
        steps_kw = [0.0]
        for name in ("power", *profile.setpoint_names):
            point = profile.points.get(name)
            if point and not point.is_float and point.factor is None and name != "switch":
                unit_kw = max(-self.min_kw, self.max_kw) / 100 if point.percent_of else 1.0
                unit_kw = 1 / self.current_a(1.0) if name == "current_limit" else unit_kw
                steps_kw.append(0.0 if name == "command" else abs(point.scale) * unit_kw)
        return max(steps_kw)

    def spec(self, name: str, profile: Profile) -> DerSpec:
        steps_kw = tuple(self.steps_kw)
        if profile.is_switched:
            steps_kw = (self._full_kw,)
        switches = self.can_stop and (steps_kw or not self.min_kw <= 0 <= self.max_kw)
        takes_reactive = profile.offers("reactive_setpoint") or (
            profile.finds_control and self.max_kva
        )
        storage = None
        if self.capacity_kwh:
            storage = Storage(self.capacity_kwh, self.min_soc_pct, self.max_soc_pct)
        return DerSpec(
            name=name,
            kind=self.kind,
            min_kw=self.min_kw,
            max_kw=self.max_kw,
            storage=storage if self.kind == "battery" else None,
            buffer=None if self.kind == "battery" else storage,
            due=self._due(),
            startup=self.startup.spec() if self.startup else None,
            price=self.price.spec(self._full_kw) if self.price else None,
            reactive=self._reactive() if takes_reactive else None,
            stop_on_lost_link_s=self.stop_on_lost_link_s,
            hybrid_with=self.hybrid_with,
            output_kw=self.output_kw,
            baseline_kw=self.baseline_kw,
            release_kw=self.release_kw,
            read_s=1 / self.poll_hz,
            refresh_s=profile.device.refresh_s,
            resolution_kw=self._resolution_kw(profile),
            wears=profile.stores_setpoint,
            response=self._response(profile),
            steps_kw=steps_kw,
            can_stop=self.can_stop,
            ramp_kw_per_s=self.ramp_kw_per_s,
            write_interval_s=max(self.write_interval_s, profile.control.write_interval_s),
            runtime=self._runtime() if switches else None,
            up_cost_per_kwh=self.up_cost_per_kwh,
            down_cost_per_kwh=self.down_cost_per_kwh,
            reports_available="available_power" in profile.points,
        )
