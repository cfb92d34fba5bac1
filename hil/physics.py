"""A site as it truly is: its plants, its other load, the grid, and what each device shows.

It keeps no clock. The bench advances it in real time, and the simulation on virtual time.
Whatever is due on the way happens at its own time, so the length of a step does not matter.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

from gateway.config.site import Site
from hil.faults import Fault, Faults
from hil.grid import STEP_S, CoupledGrid
from hil.plants import plant_for
from hil.plants.load import SiteLoad
from hil.plants.weather import WeatherPlant
from hil.scenario import Change, Scenario, ScriptedFrequency, Weather
from hil.sensor import Measurement, Sensor


class SitePhysics:
    def __init__(
        self, site: Site, names: Iterable[str], now: float, seed: int, profile_refresh: bool = True
    ) -> None:
        """With `profile_refresh`, a profile's `refresh_s` counts where the site file has none."""
        ders = site.settings.ders
        self.now = self.started = now
        self.faults = {name: Faults() for name in names}
        self.plants = {name: plant_for(ders[name], now) for name in ders if name in self.faults}
        for plant in self.plants.values():
            if isinstance(plant, WeatherPlant):
                plant.battery = self.plants.get(plant.settings.hybrid_with or "")
        self.load = SiteLoad(now)
        self.inputs = {n: dict.fromkeys(site.profiles[n].input_names, 0.0) for n in self.faults}
        """Each device's digital inputs: 1 where the contact is closed."""
        self.is_driven = False
        self.driven_hz: float | None = None
        """While `is_driven`, this is the frequency, whatever the scenario says."""
        self._site, self._seed = site, seed
        self._nominal_hz = site.settings.frequency.nominal_hz
        self._script = ScriptedFrequency([Change(hz=self._nominal_hz)], self._nominal_hz)
        self._grid: CoupledGrid | None = None
        self._due: list[tuple[float, int, Iterator[float] | None, Callable[[], object]]] = []
        self._numbers = itertools.count()
        self.sensors = {name: self._sensor(name, profile_refresh) for name in self.faults}

    @property
    def power_kw(self) -> float:
        return sum([plant.power_kw for plant in self.plants.values()])

    @property
    def connection_kw(self) -> float:
        return self.power_kw + self.load.power_kw(self.now)

    @property
    def connection_kvar(self) -> float:
        return sum([plant.reactive_kvar for plant in self.plants.values()], self.load.reactive_kvar)

    @property
    def frequency_hz(self) -> float | None:
        if self.is_driven:
            return self.driven_hz
        return self._grid.hz if self._grid else self._script.hz(self.elapsed_s)

    @property
    def elapsed_s(self) -> float:
        """Rounded, so that a change at 6 s is not missed at 5.999999999 s of a real clock."""
        return round(self.now - self.started, 7)

    def values(self) -> dict[str, float | None]:
        """The true values, by the names that an expectation uses."""
        power_kw, load_kw = self.power_kw, self.load.power_kw(self.now)
        found = {"frequency_hz": self.frequency_hz, "power_kw": power_kw}
        found |= {"connection_kw": power_kw + load_kw, "load_kw": load_kw}
        for name, plant in self.plants.items():
            for each in plant.VALUES:
                found[f"ders.{name}.{each}"] = getattr(plant, each)
        return found

    def prepare(self, scenario: Scenario) -> None:
        """Sets the load and weather that it starts with, so that its start is no step in them."""
        for weather in scenario.weather:
            if not weather.at_s:
                self._set_weather(weather)
        for inputs in scenario.inputs:
            if not inputs.at_s:
                self.set_inputs(inputs.device, inputs.closed)
        for load in scenario.load:
            if not (load.at_s or load.over_s):
                self.load.change(self.now, load.power_kw, kvar=load.reactive_kvar)

    def play(self, scenario: Scenario) -> None:
        """Starts its time. What a fault does to a socket or a pty is left to the caller."""
        self.started = now = self.now
        for fault in scenario.faults:
            self.at(now + fault.at_s, partial(self.begin, fault))
            self.at(now + fault.until_s, partial(self.end, fault))
        self._script = ScriptedFrequency(scenario.frequency, self._nominal_hz)
        for weather in scenario.weather:
            self.at(now + weather.at_s, partial(self._set_weather, weather))
        for inputs in scenario.inputs:
            self.at(now + inputs.at_s, partial(self.set_inputs, inputs.device, inputs.closed))
        for load in scenario.load:
            at_s = now + load.at_s
            terms = load.power_kw, load.over_s, load.reactive_kvar
            self.at(at_s, partial(self.load.change, at_s, *terms))
        self.advance(now)
        if scenario.grid:
            trips = [(each.at_s, each.trip_mw or 0.0) for each in scenario.frequency]
            self._grid = grid = CoupledGrid(scenario.grid, trips, self._nominal_hz)
            self.at(now, lambda: grid.follow(self.now - now, self.connection_kw), STEP_S)

    def set_frequency(self, change: Change) -> None:
        """From here on the frequency is scripted, and the site's power does not move it."""
        if self._grid:
            self._script = ScriptedFrequency([Change(hz=self._grid.hz)], self._nominal_hz)
            self._grid = None
        self._script.hz(self.elapsed_s)
        self._script.begin(change, self.elapsed_s)

    def set_inputs(self, device: str, closed: Collection[str]) -> None:
        inputs = self.inputs[device]
        inputs.update({name: float(name in closed) for name in inputs})

    def at(self, time_s: float, action: Callable[[], object], every_s: float | None = None) -> None:
        # Multiplied, because a sum of periods would drift against the scenario's times.
        later = (time_s + n * every_s for n in itertools.count(1)) if every_s else None
        heapq.heappush(self._due, (time_s, next(self._numbers), later, action))

    def advance(self, now: float) -> float:
        """Returns the energy that the plants injected, in kW·s."""
        energy, due = 0.0, self._due
        while due and due[0][0] <= now + 1e-9:
            time_s, _, later, action = heapq.heappop(due)
            if time_s > self.now:
                energy += self._run_plants(min(time_s, now))
            if later:
                heapq.heappush(due, (next(later), next(self._numbers), later, action))
            action()
        return energy + self._run_plants(now if now > self.now else self.now)

    def begin(self, fault: Fault) -> None:
        sensor = self.sensors[fault.device]
        if fault.kind in ("frozen", "frozen_power"):
            sensor.read(self.now)
        elif fault.kind == "bad_sample":
            sensor.bad_hz = fault.hz
        elif fault.kind == "reboot" and fault.device in self.plants:
            self.plants[fault.device].release(self.now)
        self.faults[fault.device].active.append(fault)
        self._derate(fault.device)

    def end(self, fault: Fault) -> None:
        self.faults[fault.device].active.remove(fault)
        self._derate(fault.device)

    def _run_plants(self, now: float) -> float:
        self.now, energy = now, 0.0
        for plant in self.plants.values():
            energy += plant.advance(now)
        return energy

    def _derate(self, name: str) -> None:
        if plant := self.plants.get(name):
            plant.derating = self.faults[name].derating
            plant.advance(self.now)

    def _set_weather(self, weather: Weather) -> None:
        plant = self.plants[weather.device]
        assert isinstance(plant, WeatherPlant)
        plant.available_kw = min(weather.available_kw, plant.high_kw)

    def _sensor(self, name: str, profile_refresh: bool) -> Sensor:
        truth, profile = self._site.devices[name].bench, self._site.profiles[name]
        if profile_refresh and not truth.refresh_s and not profile.telegram:
            truth = truth.model_copy(update={"refresh_s": profile.device.refresh_s})
        plant, seed = self.plants.get(name), f"{self._seed} {name}"
        ders = self._site.settings.ders
        metered = next((self.plants[n] for n in self.plants if ders[n].power_meter == name), None)

        def measure() -> Measurement:
            if plant is None:
                kw = metered.power_kw if metered else self.connection_kw
                kvar = metered.reactive_kvar if metered else self.connection_kvar
                return Measurement(self.frequency_hz, kw, reactive_kvar=kvar)
            hz, available_kw = self.frequency_hz, plant.reported_available_kw
            return Measurement(hz, plant.power_kw, plant.soc_pct, available_kw, plant.reactive_kvar)

        def injected_kws() -> float:
            if own := plant or metered:
                return own.injected_kws
            ders_kws = math.fsum(each.injected_kws for each in self.plants.values())
            return ders_kws + self.load.injected_kws(self.now)

        sensor = Sensor(truth, measure, injected_kws, self.faults[name], seed)
        if sensor.period_s:
            # No two devices refresh in step, as each was switched on at its own time.
            first_s = self.now + sensor.period_s * random.Random(f"{seed} refresh").random()
            self.at(self.now + 1e-6, lambda: sensor.sample(self.now))
            self.at(first_s, lambda: sensor.sample(self.now), sensor.period_s)
        return sensor
