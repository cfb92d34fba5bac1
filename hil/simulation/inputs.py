"""A simulation whose volumes, activations and weather change as a CSV file says.

A value holds until the next in its column, and a blank cell changes nothing.
"""

from pathlib import Path

from gateway.analysis.recordings import Column, ReadOptions, RecordingError, read_table
from gateway.config.site import Site
from gateway.control.active_orders import Orders
from gateway.control.products import PRODUCTS
from hil.plants.weather import WeatherPlant
from hil.simulation.site import Simulation

_SIGNALS = ("afrr", "mfrr")


class Scripted(Simulation):
    def __init__(
        self, site: Site, path: Path, options: ReadOptions, start_unix_s: float | None
    ) -> None:
        """Dates in the file count from `start_unix_s`, and running seconds from the start."""
        super().__init__(site)
        self._weather = {
            f"{name}_available": plant
            for name, plant in self.plants.items()
            if isinstance(plant, WeatherPlant)
        }
        self._names = [*PRODUCTS, *_SIGNALS, *self._weather]
        columns = [
            Column(f"{name}_kw", (f"{name}_mw", f"{name}_w"), required=False, is_power=True)
            for name in self._names
        ]
        table = read_table(path, columns, options)
        found = {name.removesuffix("_kw"): heading for name, heading in table.found.items()}
        if not found:
            names = ", ".join(column.name for column in columns)
            raise RecordingError(f"{path}: has none of the columns {names}")
        if table.dated and start_unix_s is None:
            raise RecordingError(f"{path}: has dates, but the trace has only running seconds")
        self._kw_per = {name.removesuffix("_kw"): kw for name, kw in table.kw_per.items()}
        for _, values in table:
            for name, value in zip(PRODUCTS, values, strict=False):
                if value and (kw := value * self._kw_per[name]) < 0:
                    raise RecordingError(f"{path}: {name}_kw is {kw:g}; a capacity is not negative")
        self.notes = table.notes
        self.products = [
            name
            for name, product in PRODUCTS.items()
            if name in found or name in self.products or product.signal in found
        ]
        self._origin_s = start_unix_s or 0.0 if table.dated else 0.0
        self._rows = iter(table)
        self._next = next(self._rows, None)
        self.advance(0.0)

    def advance(self, now: float) -> float:
        energy = super().advance(now)
        while self._next and self._next[0] - self._origin_s <= now + 1e-4:
            for name, value in zip(self._names, self._next[1], strict=True):
                if value is not None:
                    self._apply(name, value * self._kw_per[name])
            self._next = next(self._rows, None)
        return energy

    def _apply(self, name: str, kw: float) -> None:
        sold_kw, activation_kw = self.orders.sold_kw, self.orders.activation_kw
        if plant := self._weather.get(name):
            plant.available_kw = min(max(kw, 0.0), plant.high_kw)
        elif name in _SIGNALS:
            self.orders = Orders(sold_kw, {**activation_kw, name: kw})
        else:
            self.orders = Orders({**sold_kw, name: kw}, activation_kw)
