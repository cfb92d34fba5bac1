"""One site for each kind of device and of profile. The device under test is `x`."""

from typing import NamedTuple


class Case(NamedTuple):
    site: dict
    profile: dict
    tables: tuple[str, ...]
    """The parts of the two files whose keys are changed, as dotted paths."""
    beyond_the_mock: tuple[str, ...] = ()
    """Keys or values that matter only to a device that the recording mock does not act out."""


def points(**given):
    """The last word of each is at a multiple of 10, where the mock device shows its values."""
    placed = {}
    for index, (name, keys) in enumerate(given.items(), 1):
        address = 10 * index - (keys.get("type", "").endswith("32"))
        placed[name] = {"table": "holding", "address": address, "type": "int16"} | keys
    return placed


def site(table, x, **more):
    meter = {"profile": "janitza-umg604", "address": "modbus-tcp://127.0.0.1:1"}
    other = {"profile": "kostal-plenticore", "address": "modbus-tcp://127.0.0.1:2"}
    found = {"site": {"id": "s"}, "meters": {"m": meter}, "ders": {}}
    found[table]["x"] = {"profile": "./x.toml", "address": "modbus-tcp://127.0.0.1:3"} | x
    found["ders"] = found["ders"] or {"y": other | BATTERY}
    return found | {"frequency": {"sources": ["m" if table == "ders" else "x"]}} | more


BATTERY = {"kind": "battery", "min_kw": -9, "max_kw": 9, "capacity_kwh": 10}
LOAD = {"kind": "load", "min_kw": -8}
SLOWLY = {"bus": {"poll_hz": 1.25, "readable": [{"table": "holding", "first": 9, "last": 20}]}}
SIGNED = SLOWLY | {"points": points(power={}, soc={}, power_setpoint={"scale": 0.1})}
WITHOUT_CHARGE = SLOWLY | {"points": points(power={}, power_setpoint={"scale": 0.1})}
RELAY = {
    "bus": {"poll_hz": 1.25, "channels": 4},
    "points": {
        n: {"table": "coil", "address": 0, "type": "bit"} for n in ("switch", "switch_state")
    },
}
CHARGER = SLOWLY | {
    "points": points(power={}, current_limit={}, connected={}),
    "control": {"method": "current"},
}
DIRECTED = SLOWLY | {
    "points": points(power={}, soc={}, command={}, charge_power={}, discharge_power={}),
    "control": {"method": "direction", "commands": {"charge": 1, "discharge": 2, "idle": 3}},
}
METER = SLOWLY | {"points": points(power={"type": "int32"}, frequency={}, input_1={})}
TELEGRAM = {"device": {"refresh_s": 1}, "telegram": {"format": "F{frequency:0.0}\n"}}
SUNSPEC = {"discover": "sunspec", "bus": {"poll_hz": 1.25}}
ON_TOP = SUNSPEC | {
    "points": {"run": {"model": 715, "point": "OpCtl"}},
    "control": {"take_over": [{"point": "run", "value": 1}], "renew_s": 2},
}
SEQUENCED = SLOWLY | {
    "nameplate": {"serial": {"table": "holding", "address": 10, "words": 1}},
    "points": points(
        power={},
        soc={},
        power_setpoint={"scale": 0.1, "stored": True},
        state={"ready": [1]},
        fault={"when": [3]},
        max_charge_power={},
        revert_timer={},
        mode={},
        ramp={},
        remote={},
        run={},
        pulse={},
        ceiling={},
        is_on={},
    ),
    "control": {
        "prepare": [{"point": "ramp", "value": 9}],
        "take_over": [{"point": "remote", "value": 8}, {"point": "mode", "value": 9}],
        "heartbeat": [{"point": "pulse", "count_to": 3}],
        "release": [{"point": "mode", "restore": True}],
        "start": [{"point": "run", "value": 1}, {"point": "run", "until": [5], "timeout_s": 1}],
        "stop": [{"point": "run", "value": 2}],
        "reset": [{"point": "run", "value": 3}, {"pause_s": 1}, {"point": "run", "value": 4}],
        "limits": [{"point": "ceiling", "enable": "is_on"}],
    },
}
TRADING = LOAD | {
    "capacity_kwh": 10,
    "due_at": "07:00",
    "publish_costs": True,
    "price": {"start_per_kwh": 1, "stop_per_kwh": 3},
    "bids": [{"power_kw": -2, "duration_s": 60, "price_per_kwh": 1}],
    "startup": {"profile_kw": [-1], "step_s": 60, "earliest": "01:00", "latest": "03:00"},
}
RECEIVER = {"r": {"device": "x", "export_kw": 5, "steps_pct": {"input_1": 30}}}
WHOLE = ("device", "bus", "discover", "sunspec_base", "nameplate", "control", "telegram")

CASES = {
    "battery": Case(site("ders", BATTERY), SIGNED, ("ders.x", *WHOLE)),
    "pv": Case(site("ders", {"kind": "pv", "max_kw": 8}), SIGNED, ("ders.x", "points.soc")),
    "wind": Case(site("ders", {"kind": "wind", "max_kw": 8}), WITHOUT_CHARGE, ("ders.x",)),
    "generator": Case(
        site("ders", {"kind": "generator", "min_kw": 2, "max_kw": 8}), WITHOUT_CHARGE, ("ders.x",)
    ),
    "relay": Case(site("ders", LOAD), RELAY, ("ders.x", "bus.write_function", "points")),
    "trading load": Case(site("ders", TRADING), SIGNED, ("ders.x",)),
    "charger": Case(
        site("ders", {"kind": "ev_charger", "min_kw": -22, "max_kw": -14}),
        CHARGER,
        ("ders.x", "points.connected", "points.current_limit"),
    ),
    "directed battery": Case(site("ders", BATTERY), DIRECTED, ("control.commands",)),
    "sequenced battery": Case(
        site("ders", BATTERY | {"auto_start": True, "auto_reset_tries": 1, "write_interval_s": 1}),
        SEQUENCED,
        (
            *("bus.readable", "nameplate", "control", "device.releases_after_s"),
            *(f"points.{n}" for n in ("power_setpoint", "state", "fault", "run", "ceiling")),
        ),
        ("control.release.0.value", "points.power_setpoint.missing"),
    ),
    "sunspec battery": Case(
        site("ders", BATTERY, frequency={"sources": ["m", "x"]}),
        ON_TOP,
        ("ders.x", "points", *WHOLE),
        (
            "ders.x.keep_found_limit",
            "ders.x.override = ['zero_limits']",
            "control.stored_writes_per_day",
            "control.start",
            "control.reset",
            "bus.readable",
        ),
    ),
    "sunspec meter": Case(
        site("meters", {}), SUNSPEC, ("meters.x", *WHOLE), ("bus.readable", "meters.x.override")
    ),
    "meter": Case(site("meters", {}), METER, ("meters.x", "points", *WHOLE)),
    "monitor": Case(site("meters", {"address": "serial://./line"}), TELEGRAM, ("meters.x", *WHOLE)),
    "site": Case(
        site("meters", {}, ripple_control=RECEIVER),
        METER,
        ("frequency", "connection", "ripple_control", "reserves", "products"),
    ),
}
