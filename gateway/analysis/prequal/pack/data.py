"""The application's data. Each figure says where it comes from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from gateway.analysis.prequal.plan import TITLES
from gateway.config.proof import Proof
from gateway.config.site import Site
from gateway.control.products import PRODUCTS
from gateway.control.spec import Response
from gateway.state import proofs, speeds

Origin = Literal["measured", "typed", "profile", "default", "missing"]
_SETTINGS = {
    "energy_min": ("Energy set aside", "min"),
    "nem_on_min": ("NEM comes on below", "min"),
    "nem_off_min": ("NEM goes off above", "min"),
    "aem_on_min": ("AEM comes on below", "min"),
    "aem_off_min": ("AEM goes off above", "min"),
    "nem_share": ("NEM's power, as a share of the capacity", ""),
    "static": ("Static", ""),
    "dead_band_hz": ("Dead band", "Hz"),
    "overfulfil_pct": ("Greatest overfulfilment", "%"),
    "alert_50_mhz_s": ("Alert state beyond 50 mHz after", "s"),
    "alert_100_mhz_s": ("Alert state beyond 100 mHz after", "s"),
    "alert_200_mhz_s": ("Alert state beyond 200 mHz after", "s"),
    "trigger_hz": ("Trigger", "Hz"),
    "support_s": ("Support", "s"),
    "margin_pct": ("Margin", "%"),
}
_OF_STORAGE = ("energy", "nem", "aem", "overfulfil", "alert")
_DER_LIMITS = {
    "min_kw": ("Minimum power", "kW"),
    "max_kw": ("Maximum power", "kW"),
    "baseline_kw": ("Baseline without an order", "kW"),
    "hybrid_max_kw": ("Rating of the shared inverter", "kW"),
    "ramp_kw_per_s": ("Limit on the setpoint's ramp", "kW/s"),
    "min_run_s": ("Minimum time on", "s"),
    "min_stop_s": ("Minimum time off", "s"),
    "max_run_s": ("Maximum time on", "s"),
    "max_stop_s": ("Maximum time off", "s"),
}


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    value: float | str | None
    unit: str
    source: Origin

    @property
    def text(self) -> str:
        if self.value is None:
            return "not known"
        shown = self.value if isinstance(self.value, str) else f"{self.value:zg}"
        return f"{shown} {self.unit}".strip()


Figures = Mapping[str, Figure]
"""By a key, which is the site file's where that has one."""


@dataclass(frozen=True, slots=True)
class Data:
    entity: Figures
    products: Mapping[str, Figures]
    sources: Mapping[str, Figures]
    ders: Mapping[str, Figures]
    """By their names, joined where they are alike."""


def data_of(site: Site, sold_kw: Mapping[str, float]) -> Data:
    measured, proved = speeds.recall(site), proofs.recall(site)
    alike: dict[tuple[tuple[str, Figure], ...], list[str]] = {}
    for name in site.settings.ders:
        figures = _der(site, name, measured.get(name), proved.get(name, Proof()))
        alike.setdefault(tuple(figures), []).append(name)
    return Data(
        dict(_entity(site)),
        {name: dict(_product(site, name, sold_kw[name])) for name in TITLES if name in sold_kw},
        {name: dict(_source(site, name)) for name in site.settings.frequency.sources},
        {", ".join(names): dict(figures) for figures, names in alike.items()},
    )


def _figure(name: str, value: float | str | None, unit: str, source: Origin) -> Figure:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, float):
        value = round(value, 6)
    return Figure(name, value, unit, "missing" if value is None else source)


def _setting(table: BaseModel, key: str, name: str, unit: str = "") -> tuple[str, Figure]:
    source: Origin = "typed" if key in table.model_fields_set else "default"
    return key, _figure(name, getattr(table, key), unit, source)


def _entity(site: Site) -> Iterator[tuple[str, Figure]]:
    tso, connection = site.settings.tso, site.settings.connection
    yield _setting(tso, "applicant", "Applicant")
    yield "resource", Figure("Resource", tso.resource or site.settings.site.id, "", "typed")
    yield _setting(tso, "area", "Bidding zone")
    for key, name, unit in (
        ("grid_location", "Point of connection", ""),
        ("voltage_kv", "Voltage", "kV"),
        ("import_kw", "Import limit", "kW"),
        ("export_kw", "Export limit", "kW"),
    ):
        if getattr(connection, key) is not None:
            yield _setting(connection, key, name, unit)
    if any(der.kind == "load" for der in site.settings.ders.values()):
        yield _setting(tso, "load_type", "Type of load")
    if tso.power != "connection":
        yield _setting(tso, "measuring_point", "Measuring point that the TSO has agreed to")
    yield _setting(tso, "frequency_accuracy_mhz", "Accuracy of the frequency", "mHz")
    yield _setting(tso, "power_accuracy_pct", "Accuracy of the power, over the whole chain", "%")
    yield _setting(tso, "measurement_lag_s", "Time constant of the frequency measurement", "s")
    if tso.agreed_log_hz:
        yield _setting(tso, "agreed_log_hz", "Test logs' rate that the TSO has agreed to", "Hz")


def _product(site: Site, name: str, kw: float) -> Iterator[tuple[str, Figure]]:
    yield "capacity_kw", Figure("Capacity tested", kw, "kW", "typed")
    rules = getattr(site.settings.products, name)
    has_storage = any(der.kind == "battery" for der in site.settings.ders.values())
    for key in PRODUCTS[name].Settings.model_fields:
        if has_storage or not key.startswith(_OF_STORAGE):
            yield _setting(rules, key, *_SETTINGS.get(key, (key, "")))


def _device(site: Site, name: str) -> Iterator[tuple[str, Figure]]:
    device = site.profiles[name].device
    if model := " ".join(filter(None, (device.manufacturer, device.model))):
        yield "model", Figure("Device", model, "", "profile")


def _rates(site: Site, name: str) -> Iterator[tuple[str, Figure]]:
    yield _setting(site.devices[name], "poll_hz", "Read at", "Hz")
    refresh_s = site.profiles[name].device.refresh_s or None
    yield "refresh_s", _figure("A new value every", refresh_s, "s", "profile")


def _source(site: Site, name: str) -> Iterator[tuple[str, Figure]]:
    yield from _device(site, name)
    yield from _rates(site, name)
    if step_hz := site.profiles[name].frequency_step_hz:
        yield "resolution_mhz", _figure("Resolution", 1000 * step_hz, "mHz", "profile")


def _der(
    site: Site, name: str, measured: Response | None, proof: Proof
) -> Iterator[tuple[str, Figure]]:
    der = site.settings.ders[name]
    spec = der.spec(name, site.profiles[name])
    yield "kind", Figure("Kind", der.kind, "", "typed")
    yield from _device(site, name)
    for key, (words, unit) in _DER_LIMITS.items():
        if (value := getattr(der, key)) is not None:
            # Settings fill these in by the DER's kind, so a typed one cannot be told from those.
            is_implied = key == "baseline_kw" and value in (0, der.min_kw, der.max_kw)
            yield key, _figure(words, value, unit, "default" if is_implied else "typed")
    if spec.steps_kw:
        steps = ", ".join(f"{kw:g}" for kw in spec.steps_kw)
        yield "steps_kw", Figure("Steps", steps, "kW", "typed" if der.steps_kw else "profile")
    if store := spec.storage or spec.buffer:
        if spec.storage:
            yield _setting(der, "max_kva", "Rated apparent power", "kVA")
        yield "capacity_mwh", _figure("Rated energy", store.capacity_kwh / 1000, "MWh", "typed")
        for end, word in (("max", "Highest"), ("min", "Lowest")):
            key, pct = _setting(der, f"{end}_soc_pct", f"{word} state of charge", "%")
            mwh = store.capacity_kwh * getattr(store, key) / 1e5
            yield key, pct
            yield f"{end}_soc_mwh", _figure(f"{word} stored energy", mwh, "MWh", pct.source)
    speed = measured or spec.response
    for key, words in (("dead_time_s", "Dead time"), ("lag_s", "Time constant")):
        source: Origin = "typed" if key in der.model.model_fields_set else "default"
        source = "profile" if getattr(speed, key) != getattr(der.model, key) else source
        value = round(getattr(speed, key), 3)
        yield key, Figure(words, value, "s", "measured" if measured else source)
    if speed.ramp_kw_per_s < float("inf"):
        ramp = round(speed.ramp_kw_per_s, 3)
        yield (
            "fastest_kw_per_s",
            Figure("Fastest ramp", ramp, "kW/s", "measured" if measured else "typed"),
        )
    yield "signs", _figure("Sign and scale confirmed by a meter", proof.signs, "", "measured")
    yield "reverts", _figure("Releases itself if the gateway fails", proof.reverts, "", "measured")
    reader = f"the meter {der.power_meter}" if der.power_meter else "its own register"
    yield "power_meter", Figure("Power from", reader, "", "typed")
    yield from _rates(site, der.power_meter or name)
