"""Plant physics. A plant keeps no clock: it is advanced to the time that it is given."""

from gateway.config.devices import DerSettings
from hil.plants.battery import Battery
from hil.plants.plant import Plant
from hil.plants.weather import WeatherPlant

_PLANTS: dict[str, type[Plant]] = {"pv": WeatherPlant, "wind": WeatherPlant}


def plant_for(settings: DerSettings, now: float) -> Plant:
    return _PLANTS.get(settings.kind, Battery if settings.capacity_kwh else Plant)(settings, now)
