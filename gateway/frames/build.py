"""A DER's frame, from the site file and what control last said of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.config.mqtt import USUAL_PREFIX
from gateway.config.site import Site
from gateway.control.book import calendar
from gateway.control.products.frr import MfrrRules
from gateway.control.reporting import speeds
from gateway.control.spec import CONSUMER_KINDS, WEATHER_KINDS, DerSpec, Response
from gateway.flexframe import blocks
from gateway.flexframe.frame import Frame
from gateway.flexframe.records import rfc3339
from gateway.flexframe.state import DerState
from gateway.frames import offers, terms

_OFF_SHARE = 0.01
"""Of its rating, the power below which a DER with no switch counts as off."""


class Moment(NamedTuple):
    wall_s: float
    is_testing: bool = False
    clock_is_wrong: bool = False
    limits_kw: tuple[float, float] | None = None
    """The import and the export limit in force, where they are known."""


class FrameBuilder:
    def __init__(self, site: Site) -> None:
        settings = self._settings = site.settings
        self.spec = site.spec()
        self.ders = {der.name: der for der in self.spec.ders}
        self._products = speeds.frequency_products(self.spec)
        self._mfrr_ramp_s = {
            name: each.ramp_s
            for name, each in self.spec.rules.items()
            if isinstance(each, MfrrRules)
        }
        self._connection = blocks.ConnectionPoint(
            nominal_hz=settings.frequency.nominal_hz, **settings.connection.model_dump()
        )

    def unheard(self, name: str, wall_s: float, measured: Response | None = None) -> Frame:
        """With no daemon: what the site file and the last run say, and nothing on offer."""
        state: DerState = {
            "fault": "der_offline",
            "locked_out": False,
            "unproved": False,
            "local_kw": None,
            "remote_in_force": False,
            "power_kw": None,
            "reactive_kvar": None,
            "setpoint_kw": None,
            "baseline_kw": 0.0,
            "soc_pct": None,
            "available_kw": None,
            "min_kw": 0.0,
            "max_kw": 0.0,
            "free_min_kw": 0.0,
            "free_max_kw": 0.0,
            "min_kvar": 0.0,
            "max_kvar": 0.0,
            "is_running": None,
            "switched_s": None,
            "held_s": 0.0,
            "reserves_kw": {},
            "speed": speeds.as_speed(measured or self.ders[name].response),
        }
        startup = self.ders[name].startup
        window = offers.start_window(self.spec, name, startup, (), wall_s) if startup else None
        return self.frame(name, state, Moment(wall_s), (), window)

    def frame(
        self,
        name: str,
        state: DerState,
        moment: Moment,
        bids: Sequence[offers.Bid],
        window: offers.StartWindow | None,
    ) -> Frame:
        der = replace(self.ders[name], response=speeds.as_response(state["speed"]))
        settings, site_id = self._settings.ders[name], self._settings.site.id
        mqtt = self._settings.mqtt
        status = _status(der, state, moment)
        is_open = status.unavailable is None
        has_reserves = not (moment.is_testing or state["fault"] or state["locked_out"])
        reserves_kw = {k: kw for k, kw in state["reserves_kw"].items() if kw and has_reserves}
        role = "consumer" if der.kind in CONSUMER_KINDS else "producer"
        return Frame(
            type=blocks.Type(
                name=name,
                site=site_id,
                kind=der.kind,
                role="both" if der.kind == "battery" else role,
                contract=settings.contract,
                **state.get("nameplate", {}),
            ),
            connection_point=self._connection_point(moment),
            status=status,
            active_power=_active_power(der, state, is_open, reserves_kw, self._mfrr_ramp_s),
            reactive_power=_reactive_power(der, state, is_open),
            energy_storage=self._storage(der, state, moment.wall_s),
            primary_frequency_control=self._frequency_control(der, state, reserves_kw),
            flexible_startup=terms.startup(der, window, is_open),
            runtime_limits=terms.runtime(der, state, moment.wall_s),
            log=terms.log(f"{mqtt.topic_prefix if mqtt else USUAL_PREFIX}/{site_id}", der),
            cost=terms.cost(der, settings, bids if is_open else ()),
        )

    def _connection_point(self, moment: Moment) -> blocks.ConnectionPoint:
        limits = zip(("import_kw", "export_kw"), moment.limits_kw or (), strict=False)
        in_force = {key: _rounded(kw) for key, kw in limits if kw < math.inf}
        return self._connection.model_copy(update=in_force)

    def _storage(self, der: DerSpec, state: DerState, wall_s: float) -> blocks.EnergyStorage | None:
        if not (store := der.storage or der.buffer):
            return None
        model, due = self._settings.ders[der.name].model, der.due
        empty_kw = model.standing_loss_kw if model.empty_loss_kw is None else model.empty_loss_kw
        return blocks.EnergyStorage(
            capacity_kwh=store.capacity_kwh,
            min_soc_pct=store.min_soc_pct,
            max_soc_pct=store.max_soc_pct,
            charge_loss_pct=model.charge_loss_pct,
            discharge_loss_pct=model.discharge_loss_pct,
            standing_loss_kw=model.standing_loss_kw,
            empty_loss_kw=empty_kw,
            soc_pct=_known(state["soc_pct"]),
            due_soc_pct=due.soc_pct if due else None,
            due_at=rfc3339(calendar.next_at(due.at, self.spec.zone, wall_s)) if due else None,
        )

    def _frequency_control(
        self, der: DerSpec, state: DerState, reserves_kw: dict[str, float]
    ) -> blocks.PrimaryFrequencyControl | None:
        low_kw, high_kw = der.range_within(*state.get("reported_kw", (math.inf, math.inf)))
        products = {
            name: blocks.FrequencyProduct(
                full_s=product.full_s,
                reach_kw=_rounded(min(reach_kw, high_kw - low_kw)),
                maintained_kw=reserves_kw.get(name, 0.0),
                settings=self.spec.rules[name].model_dump() if name in reserves_kw else None,
            )
            for name, product in self._products.items()
            if (reach_kw := speeds.reach_kw(der, product))
        }
        return blocks.PrimaryFrequencyControl(products=products) if products else None


def _status(der: DerSpec, state: DerState, moment: Moment) -> blocks.Status:
    is_online, is_local = state["fault"] != "der_offline", state["local_kw"] is not None
    hindrances: dict[blocks.Hindrance, bool] = {
        "locked_out": state["locked_out"],
        "offline": not is_online,
        "fault": state["fault"] is not None,
        "test": moment.is_testing,
        "local_setpoint": is_local,
        "clock_wrong": moment.clock_is_wrong,
    }
    power_kw = state["power_kw"]
    is_on = None if power_kw is None else abs(power_kw) > _OFF_SHARE * der.rated_kw
    # A battery at rest, or PV at night, is ready all the same.
    if is_on is False and der.kind in ("battery", *WEATHER_KINDS):
        is_on = state["fault"] not in ("der_not_ready", "der_faulted")
    return blocks.Status(
        time=rfc3339(moment.wall_s),
        online=is_online,
        on=is_on,
        remote_allowed=not (state["locked_out"] or is_local or moment.is_testing),
        remote_in_force=state["remote_in_force"],
        unavailable=next((name for name, holds in hindrances.items() if holds), None),
        fault=state["fault"],
    )


def _active_power(
    der: DerSpec,
    state: DerState,
    is_open: bool,
    reserves_kw: dict[str, float],
    mfrr_ramp_s: dict[str, float],
) -> blocks.ActivePower:
    base_kw = state["baseline_kw"]
    low_kw, high_kw = _free_kw(der, state) if is_open and not der.startup else (base_kw, base_kw)
    charge_kw, discharge_kw = state.get("reported_kw", (math.inf, math.inf))
    up_kw, down_kw = _rounded(max(0.0, high_kw - base_kw)), _rounded(max(0.0, base_kw - low_kw))
    return blocks.ActivePower(
        min_kw=der.min_kw,
        max_kw=der.max_kw,
        can_stop=der.can_stop,
        steps_kw=sorted({*der.steps_kw, *der.range_kw}) if der.steps_kw else None,
        ramp_kw_per_s=float(f"{der.slope_kw_per_s:.6g}") if der.slope_kw_per_s < math.inf else None,
        delay_s=_rounded(der.delay_s),
        speed_source=der.response.source,
        write_interval_s=der.write_interval_s,
        tracks_reference=not der.startup,
        follows_schedule=not der.startup,
        default_kw=der.baseline_kw,
        stop_on_lost_link_s=der.stop_on_lost_link_s,
        power_kw=_known(state["power_kw"]),
        available_kw=_known(state["available_kw"]),
        max_charge_kw=_rounded(charge_kw) if charge_kw < math.inf else None,
        max_discharge_kw=_rounded(discharge_kw) if discharge_kw < math.inf else None,
        baseline_kw=_rounded(base_kw),
        free_min_kw=_rounded(low_kw),
        free_max_kw=_rounded(high_kw),
        free_up_kw=up_kw,
        free_down_kw=down_kw,
        up_kw=up_kw,
        down_kw=down_kw,
        reserves_kw=reserves_kw,
        mfrr_ramp_s=mfrr_ramp_s,
    )


def _free_kw(der: DerSpec, state: DerState) -> tuple[float, float]:
    """Narrowed to powers at which the DER can run."""
    low_kw, high_kw = round(state["free_min_kw"], 6), round(state["free_max_kw"], 6)
    for below_kw, above_kw in der.gaps_kw:
        low_kw = above_kw if below_kw < low_kw < above_kw else low_kw
        high_kw = below_kw if below_kw < high_kw < above_kw else high_kw
    return (low_kw, high_kw) if low_kw <= high_kw else (state["baseline_kw"],) * 2


def _reactive_power(der: DerSpec, state: DerState, is_open: bool) -> blocks.ReactivePower | None:
    if not (limits := der.reactive):
        return None
    return blocks.ReactivePower(
        min_kvar=limits.min_kvar,
        max_kvar=limits.max_kvar,
        max_kva=limits.max_kva,
        min_power_factor=limits.min_power_factor,
        reactive_kvar=_known(state["reactive_kvar"]),
        free_min_kvar=_rounded(state["min_kvar"] * is_open),
        free_max_kvar=_rounded(state["max_kvar"] * is_open),
    )


def _rounded(value: float) -> float:
    return round(value, 3) + 0.0


def _known(value: float | None) -> float | None:
    return None if value is None else _rounded(value)
