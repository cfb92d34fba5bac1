"""The [meters.*] and [ders.*] tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from gateway.config.address import Address, parse_address
from gateway.config.section import Section
from gateway.control.spec import DerSpec, Storage

Kilowatts = Annotated[float, Field(ge=-1e7, le=1e7)]
Percent = Annotated[float, Field(ge=0, le=100)]


class DeviceSettings(Section):
    profile: str
    address: Annotated[Address, PlainValidator(parse_address)]
    poll_hz: float = Field(default=10.0, ge=0.01, le=200)
    timeout_s: float = Field(default=0.5, ge=0.01, le=30)


class MeterSettings(DeviceSettings):
    poll_hz: float = Field(default=20.0, ge=0.01, le=200)


class PlantModel(Section):
    """How the DER behaves. The bench acts this out, and control plans for its speed."""

    dead_time_s: float = Field(default=0.1, ge=0, le=3600)
    lag_s: float = Field(default=0.2, ge=0, le=3600)
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    charge_loss_pct: float = Field(default=4.0, ge=0, le=50)
    discharge_loss_pct: float = Field(default=4.0, ge=0, le=50)
    start_soc_pct: Percent = 50.0


class DerSettings(DeviceSettings):
    kind: Literal["battery"]
    min_kw: Kilowatts
    max_kw: Kilowatts
    baseline_kw: Kilowatts = 0.0
    capacity_kwh: float = Field(gt=0, le=1e8)
    min_soc_pct: Percent = 5.0
    max_soc_pct: Percent = 95.0
    model: PlantModel = PlantModel()

    @model_validator(mode="after")
    def _ranges_hold(self) -> Self:
        if not self.min_kw <= 0 <= self.max_kw or self.min_kw == self.max_kw:
            raise ValueError(
                "min_kw to max_kw must be a range that includes 0; positive is injection, "
                "so min_kw is the charging power with a minus sign"
            )
        if not self.min_kw <= self.baseline_kw <= self.max_kw:
            raise ValueError("baseline_kw must lie between min_kw and max_kw")
        if self.min_soc_pct >= self.max_soc_pct:
            raise ValueError("min_soc_pct must be below max_soc_pct")
        return self

    def spec(self, name: str) -> DerSpec:
        model = self.model
        ramp_s = (self.max_kw - self.min_kw) / model.ramp_kw_per_s if model.ramp_kw_per_s else 0
        return DerSpec(
            name=name,
            min_kw=self.min_kw,
            max_kw=self.max_kw,
            storage=Storage(self.capacity_kwh, self.min_soc_pct, self.max_soc_pct),
            baseline_kw=self.baseline_kw,
            poll_s=1 / self.poll_hz,
            response_s=model.dead_time_s + 3 * model.lag_s + ramp_s,
        )
