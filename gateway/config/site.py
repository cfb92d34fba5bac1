"""A whole site: its file and its profiles, checked against each other."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from gateway.config import toml_file
from gateway.config.devices import DerSettings, DeviceSettings
from gateway.config.errors import ConfigError, Problem, suggestion
from gateway.config.profile import Profile
from gateway.config.site_file import SiteFile
from gateway.control.orders import Orders
from gateway.control.products import PRODUCTS
from gateway.control.spec import WEATHER_KINDS, ConnectionSpec, SiteSpec
from gateway.frequency.selector import FrequencySpec
from gateway.frequency.source import SourceSpec


@dataclass(frozen=True, slots=True)
class Site:
    path: Path
    settings: SiteFile
    profiles: dict[str, Profile]

    @property
    def devices(self) -> dict[str, DeviceSettings]:
        return {**self.settings.meters, **self.settings.ders}

    @property
    def files(self) -> list[Path]:
        return [self.path, *(_profile_path(self.path, each) for each in self.devices.values())]

    def standing_orders(self) -> Orders:
        sold = {name: getattr(self.settings.reserves, f"{name}_kw") for name in PRODUCTS}
        return Orders(sold_kw={name: kw for name, kw in sold.items() if kw})

    def spec(self) -> SiteSpec:
        frequency = self.settings.frequency
        sources = [
            SourceSpec(name, 1 / self.devices[name].poll_hz, frequency.frozen_after_s or None)
            for name in frequency.sources
        ]
        return SiteSpec(
            frequency=FrequencySpec(sources, frequency.nominal_hz, frequency.return_after_s),
            ders=[der.spec(name, self.profiles[name]) for name, der in self.settings.ders.items()],
            rules=dict(self.settings.products),
            connection=self._connection(),
            zone=ZoneInfo(self.settings.site.timezone),
        )

    def _connection(self) -> ConnectionSpec:
        table = self.settings.connection
        return ConnectionSpec(
            math.inf if table.import_kw is None else table.import_kw,
            math.inf if table.export_kw is None else table.export_kw,
            table.meter,
            max(2.0, 3 / self.devices[table.meter].poll_hz) if table.meter else 0.0,
        )


def load_settings(path: Path) -> SiteFile:
    return toml_file.load(path, SiteFile)


def load_site(path: Path) -> Site:
    """Raises ConfigError with every problem found."""
    site = Site(path, load_settings(path), {})
    problems: list[Problem] = []
    for name, device in site.devices.items():
        file = _profile_path(path, device)
        try:
            site.profiles[name] = toml_file.load(file, Profile)
        except ConfigError as error:
            unreadable = error.problems[0].cause.startswith(("no such file", "cannot be read"))
            key = f"{_table(site, name)}.profile"
            problems += [Problem(path, key, str(error))] if unreadable else error.problems
    if not problems:
        problems = [Problem(path, key, cause) for key, cause in _contradictions(site)]
    if problems:
        raise ConfigError(*dict.fromkeys(problems))
    return site


def _profile_path(site_path: Path, device: DeviceSettings) -> Path:
    return site_path.parent / device.profile.replace("\\", "/")


def _table(site: Site, name: str) -> str:
    return f"ders.{name}" if name in site.settings.ders else f"meters.{name}"


def _contradictions(site: Site) -> Iterator[tuple[str, str]]:
    settings = site.settings
    for name, meter in settings.meters.items():
        if name in settings.ders:
            yield f"meters.{name}", "a DER has this name too; rename one of them"
        elif not {"frequency", "power"} & site.profiles[name].points.keys():
            yield f"meters.{name}.profile", f"{meter.profile} needs a frequency or a power point"
    for index, name in enumerate(settings.frequency.sources):
        if name not in site.devices:
            yield "frequency.sources", f'no meter or DER "{name}"; {suggestion(name, site.devices)}'
        elif "frequency" not in site.profiles[name].points:
            yield "frequency.sources", f"{site.devices[name].profile} has no frequency point"
        elif name in settings.frequency.sources[:index]:
            yield "frequency.sources", f'"{name}" is listed twice'
    yield from _connection_faults(site)
    yield from _der_faults(site)


def _connection_faults(site: Site) -> Iterator[tuple[str, str]]:
    meters, name = site.settings.meters, site.settings.connection.meter
    if name is not None and name not in meters:
        yield "connection.meter", f'no meter "{name}"; {suggestion(name, meters)}'
    elif name is not None and "power" not in site.profiles[name].points:
        yield "connection.meter", f"{meters[name].profile} has no power point"


def _der_faults(site: Site) -> Iterator[tuple[str, str]]:
    written: dict[object, str] = {}
    for name, der in site.settings.ders.items():
        profile = site.profiles[name]
        yield from _misfits(name, der, profile)
        if setpoint := profile.points.get(profile.setpoint_name):
            other = written.setdefault((der.address, setpoint.address), name)
            if other != name:
                yield f"ders.{name}.address", f"{other} has the same device and setpoint register"


def _misfits(name: str, der: DerSettings, profile: Profile) -> Iterator[tuple[str, str]]:
    spec = der.spec(name, profile)
    if der.has_run_times and not spec.runtime:
        cause = "run and stop times need a DER that is clearly on or off: give it steps_kw, "
        yield f"ders.{name}", cause + "or a range from min_kw to max_kw that leaves out 0"
    for key, kw in (("baseline_kw", der.baseline_kw), ("release_kw", der.release_kw)):
        if any(below_kw < kw < above_kw for below_kw, above_kw in spec.gaps_kw):
            yield f"ders.{name}.{key}", f"{name} cannot run at {kw:g} kW; choose one of its steps"
    is_smooth = der.kind in ("battery", *WEATHER_KINDS)
    needed = ["power", "power_setpoint" if is_smooth else profile.setpoint_name]
    for point in needed + ["soc"] * bool(der.capacity_kwh):
        if point not in profile.points:
            yield f"ders.{name}.profile", f"a {der.kind} needs [points.{point}] in {der.profile}"
    if spec.reactive:
        low, high = profile.points["reactive_setpoint"].span
        if not low <= spec.reactive.min_kvar <= spec.reactive.max_kvar <= high:
            cause = f"reactive_setpoint holds only {low:g} to {high:g} kvar"
            yield f"ders.{name}", f"{cause}; check its type and scale, or set min_kvar and max_kvar"
    if setpoint := profile.points.get("power_setpoint"):
        low, high = setpoint.span
        for key, kw in (("min_kw", der.min_kw), ("max_kw", der.max_kw)):
            if not low <= kw <= high:
                cause = (
                    f"{kw:g} kW does not fit power_setpoint in {der.profile}, which holds "
                    f"{low:g} to {high:g} kW; check its type and scale"
                )
                yield f"ders.{name}.{key}", cause
