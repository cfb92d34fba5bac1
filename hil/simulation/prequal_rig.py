"""Prequalification on virtual time: the real controller against the site's plant models."""

import math
import multiprocessing
import os
import signal
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

from gateway.analysis.prequal.plan import Subject, Trial, start_soc_pct
from gateway.analysis.prequal.recorder import Recorder
from gateway.analysis.prequal.results import Outcome, judge
from gateway.config.measuring import meter_path, reading_interval_s
from gateway.config.site import Settings, Site
from gateway.control.active_orders import Orders, Test
from gateway.flexframe.records import Sample
from gateway.state import speeds
from hil.simulation.site import TICK_S, Simulation

_FINE_S, _FINE_FOR_S = 0.02, 2.0
"""FFR's limits are so short that control is stepped this often after its signal has changed."""


def _as_known(site: Site) -> Site:
    """Where a `bench` table is silent, a device is as its profile and its measurements say."""
    measured, settings = speeds.recall(site), site.settings

    def known(name: str, device: Settings) -> Settings:
        facts, read_by = {}, name
        if der := settings.ders.get(name):
            read_by = der.power_meter or name
            speed = measured.get(name) or der.spec(name, site.profiles[name]).response
            facts = {"dead_time_s": speed.dead_time_s, "lag_s": speed.lag_s}
            if speed.ramp_kw_per_s < math.inf:
                facts["ramp_kw_per_s"] = speed.ramp_kw_per_s
        if (every_s := reading_interval_s(site, read_by)) > TICK_S:
            facts["refresh_s"] = every_s
        bench = device.bench.model_copy(update=facts | device.bench.model_dump(exclude_none=True))
        return device.model_copy(update={"bench": bench})

    devices = {
        "ders": {name: known(name, der) for name, der in settings.ders.items()},
        "meters": {name: known(name, meter) for name, meter in settings.meters.items()},
    }
    return replace(site, settings=settings.model_copy(update=devices))


class SimulatedRig:
    def __init__(self, site: Site, soc_pct: float | None, epoch_s: float) -> None:
        self.simulation = Simulation(_as_known(site))
        self._meter, self._fine_until = meter_path(site, on_bench=True), 0.0
        self._epoch_s = epoch_s
        self._asked: tuple[Trial, float] | None = None
        for plant in self.simulation.plants.values():
            if plant.soc_pct is not None and soc_pct is not None:
                plant.soc_pct = soc_pct

    def tick(self, interval_s: float) -> float:
        simulation, due_s = self.simulation, round(self.simulation.now + interval_s, 6)
        while (fine_s := round(simulation.now + _FINE_S, 6)) < min(due_s, self._fine_until):
            simulation.advance(fine_s)
            self._step()
        simulation.advance(due_s)
        return self._epoch_s + due_s

    def apply(self, trial: Trial, signal: float) -> tuple[float, Sample]:
        simulation = self.simulation
        if (trial, signal) != self._asked:
            self._asked = trial, signal
            activation_kw = {trial.activated: signal} if trial.activated else {}
            test = Test(trial.name, 50.0 if trial.activated else signal, trial.through(self._meter))
            simulation.orders = Orders(trial.sold_kw, activation_kw, test)
            if trial.baseline_kw is not None:
                simulation.orders = replace(
                    simulation.orders, baselines_kw={None: trial.baseline_kw}
                )
            if trial.product == "ffr":
                self._fine_until = simulation.now + _FINE_FOR_S
        self._step()
        return self._epoch_s + simulation.now, simulation.sample()

    def _step(self) -> None:
        # The grid is calm, but not so still that its meter counts as frozen.
        self.simulation.step(50 + round(0.005 * math.sin(self.simulation.now // 1 / 9), 3))


def simulate(
    site: Site, subject: Subject, trials: Sequence[Trial], recorder: Recorder, epoch_s: float
) -> Generator[Outcome, None, None]:
    """Each test has a fresh plant, so they run side by side, the longest first."""
    one = partial(_simulate_one, site, subject, recorder, epoch_s)
    workers = min(len(trials), os.cpu_count() or 1, 4)
    if workers < 2:
        yield from map(one, trials)
        return
    try:
        with multiprocessing.get_context("spawn").Pool(workers, _ignore_ctrl_c) as pool:
            yield from pool.imap_unordered(
                one, sorted(trials, key=lambda trial: -trial.min_duration_s)
            )
    finally:
        # Workers are killed outright: with a handler of their own, one can miss the signal.
        for trial in trials:
            recorder.draft(trial).unlink(missing_ok=True)


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _simulate_one(
    site: Site, subject: Subject, recorder: Recorder, epoch_s: float, trial: Trial
) -> Outcome:
    rig = SimulatedRig(site, start_soc_pct(subject, trial), epoch_s)
    return judge(subject, trial, *recorder.record(trial, rig))
