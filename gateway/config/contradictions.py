"""Where a site file and its profiles, each valid alone, do not fit together."""

import os
from collections.abc import Iterator, Mapping

from gateway.config.address import TELEGRAMS, Endpoint
from gateway.config.devices import DerSettings
from gateway.config.errors import suggestion
from gateway.config.profile import METHOD_POINTS, Profile
from gateway.config.site_file import SiteFile
from gateway.control.spec import WEATHER_KINDS, DerSpec

MIN_CHARGING_A = 6.0

Profiles = Mapping[str, Profile]
Faults = Iterator[tuple[str, str]]


def contradictions(settings: SiteFile, profiles: Profiles) -> Faults:
    devices = {**settings.meters, **settings.ders}
    for name, meter in settings.meters.items():
        if name in settings.ders:
            yield f"meters.{name}", "a DER has this name too; rename one of them"
        elif not any(
            map(profiles[name].offers, ("frequency", "power", *profiles[name].input_names))
        ):
            cause = f"{meter.profile} needs a frequency or a power point, or a digital input"
            yield f"meters.{name}.profile", cause
    for index, name in enumerate(settings.frequency.sources):
        if name not in devices:
            yield "frequency.sources", f'no meter or DER "{name}"; {suggestion(name, devices)}'
        elif not profiles[name].offers("frequency"):
            yield "frequency.sources", f"{devices[name].profile} has no frequency point"
        elif name in settings.frequency.sources[:index]:
            yield "frequency.sources", f'"{name}" is listed twice'
    yield from _of_the_connection(settings, profiles)
    yield from _of_power_meters(settings, profiles)
    yield from _of_hybrids(settings, profiles)
    yield from _of_addresses(settings, profiles)
    written: dict[object, str] = {}
    for name, der in settings.ders.items():
        profile = profiles[name]
        spec = der.spec(name, profile)
        yield from _of_steps(der, spec)
        yield from _of_points(name, der, profile)
        yield from _of_ranges(der, spec, profile)
        setpoint = profile.points.get(profile.setpoint_names[0])
        register = setpoint.address if setpoint else der.kind == "battery"
        if (other := written.setdefault((der.address, register), name)) != name:
            yield f"ders.{name}.address", f"{other} has the same device and setpoint register"


def _of_the_connection(settings: SiteFile, profiles: Profiles) -> Faults:
    meters, name = settings.meters, settings.connection.meter
    if name is not None and name not in meters:
        yield "connection.meter", f'no meter "{name}"; {suggestion(name, meters)}'
    elif name is not None and not profiles[name].offers("power"):
        yield "connection.meter", f"{meters[name].profile} has no power point"
    for name, receiver in settings.ripple_control.items():
        for key, cause in receiver.misfits(profiles):
            yield f"ripple_control.{name}.{key}", cause


def _of_power_meters(settings: SiteFile, profiles: Profiles) -> Faults:
    meters, measured = settings.meters, {settings.connection.meter: "the grid connection"}
    for name, der in settings.ders.items():
        key, meter = f"ders.{name}.power_meter", der.power_meter
        if meter is None:
            continue
        if meter not in meters:
            yield key, f'no meter "{meter}"; {suggestion(meter, meters)}'
        elif not profiles[meter].offers("power"):
            yield key, f"{meters[meter].profile} has no power point"
        elif (other := measured.setdefault(meter, name)) != name:
            yield key, f"{meter} measures {other}; {name} needs a meter that measures it alone"
        elif 2 / meters[meter].poll_hz > der.stale_after_s:
            cause = f"{name} takes its power from it, so it needs {2 / der.stale_after_s:.2g} Hz"
            yield f"meters.{meter}.poll_hz", cause
        elif "power" in der.invert:
            yield f"ders.{name}.invert", f"its power comes from {meter}; invert it there"


def _of_hybrids(settings: SiteFile, profiles: Profiles) -> Faults:
    ders = settings.ders
    batteries = [name for name, der in ders.items() if der.kind == "battery"]
    for name, der in ders.items():
        key, other = f"ders.{name}.hybrid_with", der.hybrid_with
        if other is None:
            if der.hybrid_max_kw:
                yield f"ders.{name}.hybrid_max_kw", "belongs beside hybrid_with, in the PV's table"
        elif der.kind != "pv":
            yield key, "is for a hybrid inverter's PV, and names its battery"
        elif other not in batteries:
            yield key, f'no battery "{other}"; {suggestion(other, batteries)}'
        elif der.address != ders[other].address:
            yield key, f"{other} has another address, and a hybrid inverter is one unit"
        elif not (profiles[name].finds_control and profiles[other].finds_control):
            yield key, "is only for SunSpec; give each DER a profile with its own points instead"
        elif der.max_kva and ders[other].max_kva:
            yield f"ders.{name}.max_kva", f"{other} has it too, and the inverter has one setpoint"
        elif der.hybrid_max_kw and der.hybrid_max_kw < max(der.max_kw, ders[other].max_kw):
            cause = f"must be at least the max_kw of {name} and of {other}, which are AC powers too"
            yield f"ders.{name}.hybrid_max_kw", cause


def _of_addresses(settings: SiteFile, profiles: Profiles) -> Faults:
    devices = {**settings.meters, **settings.ders}
    first_at: dict[str, str] = {}
    for name, device in devices.items():
        key = f"{'ders' if name in settings.ders else 'meters'}.{name}.address"
        at = device.address.endpoint
        if profiles[name].telegram and at.scheme != TELEGRAMS:
            yield key, f'{device.profile} sends telegrams; write "serial:///dev/ttyS0?baud=19200"'
        elif at.scheme == TELEGRAMS and not profiles[name].telegram:
            yield key, f"{device.profile} is a Modbus profile; write modbus-rtu:// for serial://"
        place = str(at) if isinstance(at, Endpoint) else os.path.realpath(at.path)
        other = first_at.setdefault(place, name)
        if other != name and at.scheme == TELEGRAMS:
            yield key, f"{other} is on {at} too, and a monitor needs a port of its own"
        elif at != devices[other].address.endpoint:
            yield key, f"{other} is on {at} too; their addresses may differ only in the unit"


def _of_steps(der: DerSettings, spec: DerSpec) -> Faults:
    name = spec.name
    if der.has_run_times and not spec.runtime:
        cause = "run and stop times need a DER that is clearly on or off: give it steps_kw, "
        yield f"ders.{name}", cause + "or a range from min_kw to max_kw that leaves out 0"
    for key, kw in (("baseline_kw", der.baseline_kw), ("release_kw", der.release_kw)):
        if any(below_kw < kw < above_kw for below_kw, above_kw in spec.gaps_kw):
            yield f"ders.{name}.{key}", f"{name} cannot run at {kw:g} kW; choose one of its steps"


def _of_points(name: str, der: DerSettings, profile: Profile) -> Faults:
    is_switched = profile.is_switched and der.kind not in ("battery", *WEATHER_KINDS)
    needed = ["power"] * (der.power_meter is None) + ["soc"] * bool(der.capacity_kwh)
    if not is_switched and not profile.offers("power_setpoint"):
        needed += METHOD_POINTS[profile.control.method]
    for point in needed:
        if not profile.offers(point):
            cause = f"a {der.kind} needs [points.{point}] in {der.profile}"
            yield f"ders.{name}.profile", cause + ", or a power_meter" * (point == "power")
    if profile.discover and der.kind not in ("battery", "generator", *WEATHER_KINDS):
        yield f"ders.{name}.profile", f"SunSpec has no control of a {der.kind}"
    for key, steps in (("auto_start", "start"), ("auto_reset_tries", "reset")):
        if getattr(der, key) and not profile.control.sequences[steps]:
            yield f"ders.{name}.{key}", f"{der.profile} has no control.{steps} steps; remove it"
    if not (der.keep_found_limit or profile.discover or profile.control.limits):
        yield f"ders.{name}.keep_found_limit", f"{der.profile} has no control.limits; remove it"
    if der.channel > profile.bus.channels:
        yield f"ders.{name}.channel", f"{der.profile} has only {profile.bus.channels}"
    if "power_setpoint" in der.invert and profile.control.method not in ("signed", "per_phase"):
        yield f"ders.{name}.invert", f"the setpoint of {der.profile} has no sign to turn round"


def _of_ranges(der: DerSettings, spec: DerSpec, profile: Profile) -> Faults:
    name, method = spec.name, profile.control.method
    if spec.reactive and (point := profile.points.get("reactive_setpoint")):
        low, high = point.span
        if not low <= spec.reactive.min_kvar <= spec.reactive.max_kvar <= high:
            cause = f"reactive_setpoint holds only {low:g} to {high:g} kvar"
            yield f"ders.{name}", f"{cause}; check its type and scale, or set min_kvar and max_kvar"
    if method == "current" and (
        der.max_kw > 0 or der.current_a(der.max_kw) < MIN_CHARGING_A - 1e-6
    ):
        min_kw = MIN_CHARGING_A / der.current_a(1.0)
        cause = f"a charger cannot give less than 6 A: with {der.phases} phases, write {-min_kw:g}"
        yield f"ders.{name}.max_kw", cause
    for key, kw in (("min_kw", der.min_kw), ("max_kw", der.max_kw)):
        held = {
            "signed": ("power_setpoint", kw),
            "per_phase": ("setpoint_l1", kw / der.phases),
            "direction": ("discharge_power" if kw > 0 else "charge_power", abs(kw)),
            "current": ("current_limit", der.current_a(kw)),
        }
        point_name, value = held.get(method, ("", 0.0))
        point = profile.points.get(point_name)
        if point and point.factor is None and not point.percent_of:
            low, high = point.span
            if not low <= value <= high:
                cause = (
                    f"{kw:g} kW does not fit {point_name} in {der.profile}, which holds "
                    f"{low:g} to {high:g}; check its type and scale"
                )
                yield f"ders.{name}.{key}", cause
