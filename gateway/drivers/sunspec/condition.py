"""The points by which a SunSpec device tells its state, its alarms and its present limits.

All are optional, since any may be unimplemented.
"""

from collections.abc import Mapping

from gateway.config.point import Point
from gateway.config.sunspec_fields import symbols
from gateway.drivers.sunspec.chain import Model
from gateway.drivers.sunspec.definitions import INVERTERS, METERS
from gateway.drivers.zero_fill import DoubtfulLimit

KILO = 0.001
_OFF, _SLEEPING, _STARTING, _RUNNING, _THROTTLED, _STOPPING, _FAULT, _STANDBY = range(8)
"""As 701 counts. Models 101 to 113 count from 1."""
_GRID_FORMING = 0b10
_IN_WATTS = {"charge": "WChaRteMax", "discharge": "WDisChaRteMax"}
_IN_AMPERES = {"charge": "AChaMax", "discharge": "ADisChaMax"}


def condition_points(models: Mapping[int, Model], kind: str | None) -> dict[str, Point]:
    found = _Points(models)
    ids = METERS + INVERTERS if kind == "meter" else INVERTERS + METERS
    if main := next((each for each in ids if each in models), None):
        if main in METERS:
            found.of_a_meter(main)
        else:
            found.of_an_inverter(main, kind)
    if kind == "battery":
        found.of_a_battery()
    elif kind in ("pv", "wind"):
        found.add("state_pv", 122, "PVConn", mask=1, ready=[1], asleep=[0], slow=True)
        if found.value(122, "WAval_SF") is not None:
            found.add("available_power", 122, "WAval", scale=KILO)
    if kind not in (None, "meter"):
        found.state("state_control", 715, "LocRemCtl", ready=[0])
    return found.points


class _Points:
    def __init__(self, models: Mapping[int, Model]) -> None:
        self.points: dict[str, Point] = {}
        self._models = models

    def value(self, model_id: int, field: str) -> float | None:
        return self._models[model_id].value(field) if model_id in self._models else None

    def add(self, name: str, model_id: int, field: str, **keys: object) -> None:
        model = self._models.get(model_id)
        if model and (point := model.point(field, 0, optional=True, **keys)):
            self.points[name] = point

    def state(self, name: str, model_id: int, field: str, **keys: object) -> None:
        """0 is no state at all in a list that counts from 1."""
        if model_id in self._models:
            names = symbols(model_id, field)
            missing = [0xFFFF] if 0 in names else [0xFFFF, 0]
            self.add(name, model_id, field, names=names, missing=missing, **keys)

    def alarms(self, name: str, model_id: int, field: str) -> None:
        if model_id in self._models:
            self.add(name, model_id, field, bits=symbols(model_id, field))

    def of_a_meter(self, model_id: int) -> None:
        for field in ("PhV", "PhVphA", "PPV"):
            self.add(f"voltage_{field}", model_id, field)
        self.add("warning", model_id, "Evt", bits=symbols(model_id, "Evt"), slow=True)

    def of_an_inverter(self, model_id: int, kind: str | None) -> None:
        first, field = (0, "InvSt") if model_id == 701 else (1, "St")
        ready, asleep, waking = [_RUNNING, _THROTTLED], [_SLEEPING, _STANDBY], [_STARTING]
        if kind != "battery":
            # PV starts and stops with the sun, and a generator with its setpoint.
            asleep, waking = [*asleep, _STARTING, _STOPPING, *[_OFF] * (kind == "generator")], []
        codes = {"ready": ready, "asleep": asleep, "waking": waking}
        self.state("fault", model_id, field, when=[first + _FAULT])
        self.alarms("warning", model_id, "Alrm" if model_id == 701 else "Evt1")
        for each in ("LNV", "LLV") if model_id == 701 else ("PhVphA", "PPVphAB"):
            self.add(f"voltage_{each}", model_id, each)
        if kind != "meter":
            self.state(
                "state", model_id, field, **{k: [first + n for n in codes[k]] for k in codes}
            )
        if model_id != 701:
            return
        if kind == "battery":
            self.state("state_operating", 701, "St", ready=[1])
        if self.value(701, "ConnSt") is None:
            # Forming the grid is no proof of an island, but nothing else would tell of one.
            self.add("islanded", 701, "DERMode", mask=_GRID_FORMING)
        else:
            self.add("islanded", 701, "ConnSt", when=[0])

    def of_a_battery(self) -> None:
        self.state("fault_storage", 713, "Sta", when=[2])
        self.state("warning_storage", 713, "Sta", when=[1])
        self.state("state_storage", 124, "ChaSt", ready=[2, 3, 4, 5, 6])
        self.state("state_battery", 802, "State", ready=[3, 5], asleep=[4], waking=[2])
        self.state("fault_battery", 802, "State", when=[99])
        self.alarms("warning_battery", 802, "Evt1")
        self.state("state_control_battery", 802, "LocRemCtl", ready=[0])
        self.add("dc_voltage", 802, "V")
        in_watts, in_amperes = _named("power_802", _IN_WATTS), _named("current", _IN_AMPERES)
        bank = {"signs_of_life": ("state_battery", "dc_voltage")}
        self.limits(802, in_watts, bank | {"peers": tuple(in_amperes)}, scale=KILO)
        self.limits(802, in_amperes, bank | {"witnesses": (*in_amperes, *in_watts)})
        rated = {"is_rated": any(self.value(702, f"{each}Rtg") for each in _IN_WATTS.values())}
        self.limits(702, _named("power_702", _IN_WATTS), rated, scale=KILO, slow=True)
        storage = {"signs_of_life": ("state_storage",)}
        self.limits(124, {"max_charge_power_124": "WChaMax"}, storage, scale=KILO)

    def limits(
        self,
        model_id: int,
        fields: Mapping[str, str],
        evidence: Mapping[str, object],
        **keys: object,
    ) -> None:
        """Each vouches for its twin."""
        for name, field in fields.items():
            self.add(name, model_id, field, **keys)
            if point := self.points.get(name):
                self.points[name] = DoubtfulLimit(
                    **{**dict(point), "witnesses": tuple(fields), **evidence}
                )


def _named(suffix: str, by_side: Mapping[str, str]) -> dict[str, str]:
    return {f"max_{side}_{suffix}": field for side, field in by_side.items()}
