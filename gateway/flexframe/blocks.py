"""The blocks that say what a DER is, and what power it can give. Positive is injection."""

from typing import Annotated, Any, Literal

from gateway.flexframe.attributes import TIME, data, parameter, reference, setting, status
from gateway.flexframe.records import Record
from gateway.flexframe.state import SpeedSource

Hindrance = Literal["locked_out", "offline", "fault", "local_setpoint", "test", "clock_wrong"]


class Type(Record):
    """What the DER is."""

    name: Annotated[str, data(None, "Its name, as a command's `der` takes it")]
    site: Annotated[str, data(None, "The site's id")]
    kind: Annotated[str, data(None, "`battery`, `pv`, `wind`, `generator`, `load` or `ev_charger`")]
    role: Annotated[Literal["producer", "consumer", "both"], data(None, "Which way power flows")]
    contract: Annotated[str | None, data(None, "The agreement under which it is offered")] = None
    manufacturer: Annotated[str | None, data(None, "Its maker, as the device gives it")] = None
    model: Annotated[str | None, data(None, "Its model, as the device gives it")] = None
    serial: Annotated[str | None, data(None, "Its serial number, as the device gives it")] = None
    firmware: Annotated[str | None, data(None, "Its firmware, as the device gives it")] = None


class ConnectionPoint(Record):
    """Where the site meets the grid. All its DERs share these limits, the lowest in force."""

    nominal_hz: Annotated[float, data("Hz", "The grid's frequency")]
    grid_location: Annotated[str | None, data(None, "A metering point, feeder or node")] = None
    voltage_kv: Annotated[float | None, data("kV", "The voltage level")] = None
    control_area: Annotated[str | None, data(None, "The area in which it is pooled")] = None
    import_kw: Annotated[float | None, parameter("kW", "The most that the site may draw")] = None
    export_kw: Annotated[float | None, parameter("kW", "The most that it may inject")] = None


class Status(Record):
    """Whether the DER can be commanded."""

    time: Annotated[str, status(TIME, "When the frame was made")]
    online: Annotated[bool, status(None, "Whether it gives readings")]
    on: Annotated[bool | None, status(None, "Whether it runs; null if that is not known")]
    remote_allowed: Annotated[bool, setting(None, "False under a lock-out, local setpoint or test")]
    remote_in_force: Annotated[bool, status(None, "Whether a remote order sets its baseline")]
    unavailable: Annotated[Hindrance | None, status(None, "Why it offers nothing now")] = None
    fault: Annotated[str | None, status(None, "The code of the alarm that took it out")] = None


class ActivePower(Record):
    """Its range and speed, and how much of the range is available."""

    min_kw: Annotated[float, data("kW", "Its minimum power. A range without 0 holds while it runs")]
    max_kw: Annotated[float, data("kW", "Its maximum power")]
    can_stop: Annotated[bool, parameter(None, "Whether it also takes a setpoint of 0 kW")]
    steps_kw: Annotated[list[float] | None, data("kW", "The only powers at which it runs")] = None
    ramp_kw_per_s: Annotated[float | None, parameter("kW/s", "The steepest that it moves")] = None
    delay_s: Annotated[float, data("s", "From a small change of setpoint until it is reached")]
    speed_source: Annotated[
        SpeedSource | None,
        status(None, "What `delay_s`, `ramp_kw_per_s` and each product's `reach_kw` rest on"),
    ] = None
    write_interval_s: Annotated[float, parameter("s", "The minimum time between two setpoints")]
    tracks_reference: Annotated[bool, data(None, "Whether it takes a `setpoint`")]
    follows_schedule: Annotated[bool, data(None, "Whether it takes a `schedule`")]
    default_kw: Annotated[float, setting("kW", "Its baseline with no order")]
    stop_on_lost_link_s: Annotated[
        float | None, setting("s", "With no link for this long, it stops unless scheduled")
    ] = None
    power_kw: Annotated[float | None, status("kW", "Measured; null with no reading")]
    available_kw: Annotated[float | None, status("kW", "What the sun or wind gives")] = None
    max_charge_kw: Annotated[
        float | None, status("kW", "The most that the device says it can draw now, with no sign")
    ] = None
    max_discharge_kw: Annotated[
        float | None, status("kW", "The most that the device says it can inject now")
    ] = None
    baseline_kw: Annotated[float, reference("kW", "The baseline in force")]
    free_min_kw: Annotated[
        float, status("kW", "The lowest baseline that reserves, charge and timers leave")
    ]
    free_max_kw: Annotated[float, status("kW", "The highest such baseline")]
    free_up_kw: Annotated[
        float | None, status("kW", "How far the baseline can rise; 0 while unavailable")
    ] = None
    free_down_kw: Annotated[
        float | None, status("kW", "How far it can fall; 0 while unavailable")
    ] = None
    up_kw: Annotated[float, status("kW", "The same as `free_up_kw`, unlike a sample's `up_kw`")]
    down_kw: Annotated[float, status("kW", "The same as `free_down_kw`")]
    reserves_kw: Annotated[
        dict[str, float], status("kW", "Its share of each product's maintained capacity")
    ]
    mfrr_ramp_s: Annotated[
        dict[str, float] | None,
        setting("s", "The site's time for each change of `mfrr_up` and of `mfrr_down`"),
    ] = None


class ReactivePower(Record):
    """Its reactive range, and how active power narrows it."""

    min_kvar: Annotated[float, parameter("kvar", "The most that it absorbs, with a minus sign")]
    max_kvar: Annotated[float, parameter("kvar", "The most that it injects")]
    max_kva: Annotated[float, data("kVA", "Its apparent power")]
    min_power_factor: Annotated[float, parameter("1", "Its minimum power factor; 0 for no limit")]
    reactive_kvar: Annotated[float | None, status("kvar", "Measured; null with no reading")]
    free_min_kvar: Annotated[float, status("kvar", "The minimum at its present active power")]
    free_max_kvar: Annotated[float, status("kvar", "The maximum; both are 0 while unavailable")]


class EnergyStorage(Record):
    """A battery, or a consumer that stores energy, such as a car or a cold room."""

    capacity_kwh: Annotated[float, data("kWh", "The energy from 0 to 100 %")]
    min_soc_pct: Annotated[float, parameter("%", "The lowest level that control allows")]
    max_soc_pct: Annotated[float, parameter("%", "The highest")]
    charge_loss_pct: Annotated[float, data("%", "Of the energy drawn, what is not stored")]
    discharge_loss_pct: Annotated[float, data("%", "The energy lost on top of what it injects")]
    standing_loss_kw: Annotated[float, data("kW", "What it loses by itself when full")]
    empty_loss_kw: Annotated[float, data("kW", "The same when empty; it is linear in between")]
    soc_pct: Annotated[float | None, status("%", "Its level; null with no reading")]
    due_soc_pct: Annotated[float | None, setting("%", "A level that it must reach")] = None
    due_at: Annotated[str | None, setting(TIME, "When that level is next due")] = None


class FrequencyProduct(Record):
    """One product that follows the locally measured frequency."""

    full_s: Annotated[float, data("s", "Power counts as far as it comes within this time")]
    reach_kw: Annotated[
        float,
        data("kW", "The largest change that the DER makes in that time, within its present limits"),
    ]
    maintained_kw: Annotated[float, status("kW", "Its share of the capacity now")]
    settings: Annotated[
        dict[str, Any] | None, setting(None, "The product's settings, while it has a share")
    ] = None


class PrimaryFrequencyControl(Record):
    """What it can do on local measurement."""

    products: Annotated[
        dict[str, FrequencyProduct], data(None, "Each product that it is fast enough for")
    ]
