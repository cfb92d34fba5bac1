"""The daemon's status in Prometheus's text format. A missing value has no series."""

from collections.abc import Iterator, Mapping
from typing import cast

from gateway import prometheus
from gateway.flexframe.delivery import VERDICTS
from gateway.local_api.replies import StatusWithState
from gateway.prometheus import Family, Series, single

_OF_SITE = {
    "frequency_hz": "The trusted grid frequency.",
    "power_kw": "The measured sum over the DERs; positive is injection.",
    "setpoint_kw": "The baseline plus all activations.",
    "baseline_kw": "The site's power with no activation.",
    "shortfall_kw": "What the rules requested, and the limits did not allow.",
    "power_error_kw": "Measured power less the setpoint, while that is beyond what is allowed.",
    "connection_kw": "The measured power at the grid connection.",
    "import_limit_kw": "The lowest import limit at the grid connection.",
    "export_limit_kw": "The lowest export limit at the grid connection.",
    "reactive_kvar": "The measured sum of reactive power.",
    "soc_pct": "The batteries' charge together.",
    "clock_synced": "Whether the clock is synchronised.",
    "orders_waiting": "Orders that have not begun.",
    "uptime_s": "The time since the daemon started.",
}
_OF_PRODUCT = {
    "sold_kw": "Capacity sold for this moment.",
    "maintained_kw": "Capacity that could be delivered now.",
    "activation_kw": "The product's share of the setpoint.",
}
_OF_DER = {
    "power_kw": "Measured power; positive is injection.",
    "setpoint_kw": "The power requested.",
    "soc_pct": "A battery's charge.",
    "available_kw": "What sun or wind allows.",
}


def exposition(site: str, status: StatusWithState | None) -> bytes:
    return prometheus.exposition("dergate", {"site": site}, _families(status))


def _families(status: StatusWithState | None) -> Iterator[Family]:
    yield single("up", "Whether the control process answers.", status is not None)
    if status is None:
        return
    states: Series = [({"state": each}, each == status["state"]) for each in VERDICTS]
    yield "state", "1 for the state of delivery that holds.", states
    for key, meaning in _OF_SITE.items():
        yield single(key, meaning, _figure(status, key))
    for label, parts, meanings in (
        ("product", status["products"], _OF_PRODUCT),
        ("der", status["ders"], _OF_DER),
    ):
        for key, meaning in meanings.items():
            series = [({label: name}, _figure(part, key)) for name, part in parts.items()]
            yield f"{label}_{key}", meaning, series
    delays: Series = [
        ({"der": name, "source": speed["source"]}, speed["delay_s"])
        for name, speed in status.get("speeds", {}).items()
    ]
    yield "der_delay_s", "From a small change of setpoint until it is reached.", delays
    raised = dict.fromkeys((alarm["code"], alarm["subject"] or "") for alarm in status["alarms"])
    yield "alarm", "1 while raised.", [({"code": c, "subject": s}, 1) for c, s in raised]
    yield single("alarms", "Alarms that are raised.", len(raised))
    yield single("orders_running", "Orders that are running.", len(status["orders"]))
    yield single("missed_ticks_total", "Control ticks missed.", status["missed_ticks"])
    store, mqtt = status["store"], status["mqtt"]
    yield single(
        "mqtt_connected", "Whether the broker is connected.", mqtt["connected"] if mqtt else None
    )
    yield single("store_size_mb", "The size of the history.", store["size_mb"])
    yield single("store_unsent_samples", "Samples in the outbox.", store["unsent_samples"])
    yield single("store_dropped_total", "Records deleted before being sent.", store["dropped"])
    yield single("store_lost_total", "Records that were never stored.", store["lost"])


def _figure(part: Mapping[str, object], key: str) -> float | None:
    return cast(float | None, part.get(key))
