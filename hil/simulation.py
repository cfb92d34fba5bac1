"""The real controller against a site's plant models, on virtual time."""

from gateway.config.site import Site
from gateway.control.controller import Controller, Decision
from gateway.flexframe.reading import Reading
from hil.plants.battery import Battery


class Simulation:
    """The site's first frequency source shows what `step` is given; the others stay silent."""

    def __init__(self, site: Site) -> None:
        self.now = 0.0
        self.orders = site.standing_orders()
        self.controller = Controller(site.spec())
        self.plants = {name: Battery(der, self.now) for name, der in site.settings.ders.items()}
        self._source = site.settings.frequency.sources[0]
        self._readings: dict[str, Reading] = {}

    def advance(self, now: float) -> float:
        """Lets the plants run. Returns the energy that they injected, in kW·s."""
        self.now = now
        energy = 0.0
        for plant in self.plants.values():
            energy += plant.advance(now)
        return energy

    def step(self, frequency_hz: float | None) -> Decision:
        now, readings = self.now, self._readings
        for name, plant in self.plants.items():
            readings[name] = Reading(now, frequency_hz, plant.power_kw, plant.soc_pct)
        if self._source not in self.plants:
            readings[self._source] = Reading(now, frequency_hz)
        decision = self.controller.step(now, readings, self.orders)
        for name, power_kw in decision.setpoints_kw.items():
            self.plants[name].command(now, power_kw)
        return decision
