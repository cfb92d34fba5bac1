"""A scenario file: what the grid, the load, the weather and the faults do, and what must follow."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from gateway.analysis.recordings import ReadOptions, RecordingError, read_frequency
from gateway.config import toml_file
from gateway.config.address import TCP, TELEGRAMS
from gateway.config.errors import ConfigError, Problem, suggestion
from gateway.config.section import LocalPath, Section
from gateway.config.site import Site
from gateway.control.spec import WEATHER_KINDS
from hil.condition import TOLD_BY, can_tell, is_told
from hil.expectation import Expectation
from hil.faults import OF_PLANTS, Fault
from hil.grid import Area, Grid
from hil.plants import plant_for
from hil.playback import Playback

Signal = Callable[[float], float | None]
QUIET_GRID_MW = 60.0
MAX_ENTRIES = 10_000
SITE_VALUES = ("frequency_hz", "power_kw", "connection_kw", "load_kw")


class Change(Section, ReadOptions):
    """It rules the frequency until the next one begins. The reading options are its recording's."""

    at_s: float = Field(default=0.0, ge=0)
    hz: float | None = Field(default=None, ge=0, le=99)
    over_s: float = Field(default=0.0, ge=0)
    recording: LocalPath | None = None
    trip_mw: float | None = Field(default=None, ge=-5000, le=5000)
    amplitude_hz: float | None = Field(default=None, gt=0, le=5)
    period_s: float | None = Field(default=None, ge=0.1)

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if (self.amplitude_hz is None) != (self.period_s is None):
            raise ValueError("a sine needs both amplitude_hz and period_s")
        if self.period_s and self.over_s:
            raise ValueError("a sine has no ramp; remove over_s")
        if [self.period_s or self.hz, self.recording, self.trip_mw].count(None) != 2:
            raise ValueError("give one of hz, recording and trip_mw, or a sine")
        if self.over_s and self.hz is None:
            raise ValueError("over_s makes a ramp, and needs hz")
        if not self.recording and self.given():
            raise ValueError(f"{self.given()[0]} says how to read a recording, and needs one")
        return self

    def signal(self, from_hz: float, nominal_hz: float) -> Signal:
        if self.recording:
            return Playback(
                read_frequency(self.recording, self, nominal_hz=nominal_hz)
            ).frequency_hz
        if self.amplitude_hz and self.period_s:
            centre_hz = nominal_hz if self.hz is None else self.hz
            amplitude_hz, per_s = self.amplitude_hz, math.tau / self.period_s
            return lambda since_s: centre_hz + amplitude_hz * math.sin(per_s * since_s)
        if self.hz is None:
            grid = Grid(lambda _: -(self.trip_mw or 0.0), nominal_hz)
            return lambda since_s: grid.frequency_hz(since_s) + from_hz - nominal_hz
        hz, over_s = self.hz, self.over_s
        return lambda since_s: (
            hz if since_s >= over_s else from_hz + (hz - from_hz) * since_s / over_s
        )


class Weather(Section):
    device: str
    at_s: float = Field(default=0.0, ge=0)
    available_kw: float = Field(ge=0)


class Load(Section):
    """The power behind the connection that is no DER's. Consumption is negative."""

    at_s: float = Field(default=0.0, ge=0)
    power_kw: float = Field(ge=-1e7, le=1e7)
    reactive_kvar: float = Field(default=0.0, ge=-1e7, le=1e7)
    over_s: float = Field(default=0.0, ge=0)


class Inputs(Section):
    """These of the device's digital inputs close, and all its others open."""

    device: str
    at_s: float = Field(default=0.0, ge=0)
    closed: list[str]

    def misfit(self, site: Site, emulated: list[str]) -> tuple[str, str] | None:
        if self.device not in emulated:
            return "device", f'"{self.device}" is not emulated; {suggestion(self.device, emulated)}'
        known = site.profiles[self.device].input_names
        for name in sorted({*self.closed}.difference(known)):
            hint = suggestion(name, known) if known else "its profile has none"
            return "closed", f'{self.device} has no digital input "{name}"; {hint}'
        return None


class Scenario(Section):
    seed: int = 0
    grid: Area | None = None
    load: list[Load] = Field(default_factory=list, max_length=MAX_ENTRIES)
    frequency: list[Change] = Field(default_factory=list, max_length=MAX_ENTRIES)
    weather: list[Weather] = Field(default_factory=list, max_length=MAX_ENTRIES)
    inputs: list[Inputs] = Field(default_factory=list, max_length=MAX_ENTRIES)
    faults: list[Fault] = Field(default_factory=list, max_length=MAX_ENTRIES)
    expect: list[Expectation] = Field(default_factory=list, max_length=MAX_ENTRIES)

    @property
    def end_s(self) -> float:
        return max((each.to_s for each in self.expect), default=0.0)

    @model_validator(mode="after")
    def _grid_is_not_scripted(self) -> Self:
        if self.grid and any(each.trip_mw is None for each in self.frequency):
            raise ValueError(
                "with [grid] the frequency follows the power, so [[frequency]] takes only trip_mw"
            )
        return self


class ScriptedFrequency:
    """Time runs only forwards. With no changes it is a quiet grid, which wanders a little."""

    def __init__(self, changes: list[Change], nominal_hz: float) -> None:
        self._coming = sorted(changes, key=lambda each: each.at_s)[::-1]
        self._nominal_hz, self._since_s = nominal_hz, 0.0
        quiet = Grid(lambda _: 0.0, nominal_hz, QUIET_GRID_MW)
        self._signal: Signal = (lambda _: nominal_hz) if changes else quiet.frequency_hz

    def begin(self, change: Change, at_s: float) -> None:
        from_hz = self._signal(at_s - self._since_s)
        from_hz = self._nominal_hz if from_hz is None else from_hz
        self._signal, self._since_s = change.signal(from_hz, self._nominal_hz), at_s

    def hz(self, elapsed_s: float) -> float | None:
        while self._coming and self._coming[-1].at_s <= elapsed_s:
            change = self._coming.pop()
            self.begin(change, change.at_s)
        return self._signal(elapsed_s - self._since_s)


def load_scenario(
    path: Path,
    site: Site,
    without: frozenset[str] = frozenset(),
    options: ReadOptions | None = None,
    tell: Callable[[list[str]], None] = lambda notes: None,
) -> Scenario:
    """`options` are for each recording that does not set them itself. `tell` gets their notes."""
    scenario = toml_file.load(path, Scenario)
    if options:
        changes = [each.over(options) if each.recording else each for each in scenario.frequency]
        scenario = scenario.model_copy(update={"frequency": changes})
    nominal_hz = site.settings.frequency.nominal_hz
    found = [*_misfits(scenario, site, without), *_unreadable(scenario, nominal_hz, tell)]
    if problems := [Problem(path, *each) for each in found]:
        raise ConfigError(*problems)
    return scenario


def value_names(site: Site) -> list[str]:
    ders = site.settings.ders.items()
    own = (f"ders.{name}.{each}" for name, der in ders for each in plant_for(der, 0.0).VALUES)
    return [*SITE_VALUES, *own]


def misfit(fault: Fault, site: Site) -> str | None:
    """Why this device cannot have this fault."""
    scheme = site.devices[fault.device].address.endpoint.scheme
    if fault.kind == "echo" and scheme in (TCP, TELEGRAMS):
        return "only an RTU line can echo"
    if fault.kind == "busy" and scheme == TELEGRAMS:
        return "only a Modbus device can be busy"
    if fault.kind == "ignores_setpoints" and fault.device not in site.settings.ders:
        return "a meter has no setpoints"
    if fault.kind in OF_PLANTS and fault.device not in site.settings.ders:
        return f"only a DER can be {fault.kind}"
    if is_told(fault) and not can_tell(site, fault):
        return f"its profile needs a {TOLD_BY[fault.kind][0]} point to report that"
    return None


def _misfits(scenario: Scenario, site: Site, without: frozenset[str]) -> Iterator[tuple[str, str]]:
    names = [name for name in site.devices if name not in without]
    for number, fault in enumerate(scenario.faults, 1):
        if fault.device not in names:
            cause = f'"{fault.device}" is not emulated; {suggestion(fault.device, names)}'
            yield f"faults[{number}].device", cause
        elif why := misfit(fault, site):
            yield f"faults[{number}].kind", why
    for number, inputs in enumerate(scenario.inputs, 1):
        if found := inputs.misfit(site, names):
            yield f"inputs[{number}].{found[0]}", found[1]
    names = [n for n, der in site.settings.ders.items() if der.kind in WEATHER_KINDS and n in names]
    for number, weather in enumerate(scenario.weather, 1):
        if weather.device not in names:
            cause = f'"{weather.device}" is no emulated PV or wind'
            yield f"weather[{number}].device", f"{cause}; {suggestion(weather.device, names)}"
    names = value_names(site)
    for number, each in enumerate(scenario.expect, 1):
        if each.value not in names:
            cause = f'"{each.value}" is no value of this site; {suggestion(each.value, names)}'
            yield f"expect[{number}].value", cause


def _unreadable(
    scenario: Scenario, nominal_hz: float, tell: Callable[[list[str]], None]
) -> Iterator[tuple[str, str]]:
    for number, change in enumerate(scenario.frequency, 1):
        if change.recording:
            try:
                recording = read_frequency(change.recording, change, nominal_hz=nominal_hz)
                recording.check()
                tell(recording.notes)
            except RecordingError as error:
                keys = " (each option is also a key beside recording, which then comes first)"
                yield f"frequency[{number}].recording", str(error) + keys * ("--" in str(error))
