"""The live rig on virtual time, with the daemon's own test mode in front of a simulation."""

import cmath
import math

import pytest

from gateway.analysis.prequal.logs import judge_log
from gateway.analysis.prequal.recorder import Recorder
from gateway.cli.prove.prequalify_live import ChargeError, LiveRig, run_live
from gateway.cli.prove.prequalify_subject import chosen_trials, subject_of
from gateway.cli.prove.prequalify_view import Progress
from gateway.config.site import load_site
from gateway.daemon.control.signal_injection import SignalInjection
from gateway.local_api.requests import EndInjection, InjectSignal
from hil.simulation.site import Simulation
from tests.sites import write_site


class VirtualRig(LiveRig):
    def __init__(self, site, soc_pct, fed=(), meter_hz=lambda now: 50 + now % 7 / 1000):
        self._meter_hz = meter_hz
        self.simulation = Simulation(site)
        self.simulation.plants["bess"].soc_pct = soc_pct
        self.mode, self._standing = SignalInjection(0.1, lambda *_: None), site.standing_orders()
        self.simulation.step(50.0)
        super().__init__(site, fed)

    def _now(self):
        return self.simulation.now

    def _sleep(self, span_s):
        self.simulation.advance(self.simulation.now + span_s + 0.003)

    def _ask(self, request):
        now = self.simulation.now
        if isinstance(request, InjectSignal):
            self.mode.renew(now, request, self.simulation.decision.frequency, self._standing)
        elif isinstance(request, EndInjection):
            self.mode.finish(request.run)
        self.simulation.orders = self.mode.orders(self._standing)
        decision = self.simulation.step(self._meter_hz(now))
        if self.mode.watch(now, self.simulation.controller, decision):
            self.mode.check_not_ended(request.run)
        sample = self.simulation.sample()
        return {"at_s": now, "sample": sample, **sample}


def start(tmp_path, model):
    site = load_site(write_site(tmp_path, change={"kwh = 1000": f"kwh = 50\nmodel.{model}"}))
    subject = subject_of(site, {"fcr_d_up": 40})
    rig, trials = VirtualRig(site, 25), chosen_trials(subject, ["fcr_d_up.sine_10"])
    recorder = Recorder(tmp_path, "site", "FI", "UTC")
    return rig, run_live(rig, subject, trials, recorder, Progress(trials))


def test_the_charge_is_brought_back_before_a_test(tmp_path):
    rig, outcomes = start(tmp_path, "gain = 1")
    (outcome,) = outcomes
    # Control has seen this meter change every 0.5 s, so the signal is 0.25 s late on average.
    s = 0.628j
    plant = cmath.exp(-(0.25 + 0.05 + 0.1) * s) / (0.2 * s + 1)
    assert outcome.sine.transfer * (1 + s) == pytest.approx(plant, abs=0.07)
    drawn_pct = 100 * 20 * 225 / 3600 / 50
    assert rig.simulation.plants["bess"].soc_pct == pytest.approx(50 - drawn_pct, abs=0.5)
    assert not rig.mode.is_running


def test_a_generators_signal_is_followed_on_a_load_and_logged(tmp_path):
    def meter_hz(now):
        """It stands for longer than a meter may, and is then as the test needs it."""
        return 50.0 if now < 125 else 49.7 + 0.1 * math.sin(max(now - 135, 0) * math.tau / 10)

    site = load_site(write_site(tmp_path))
    subject = subject_of(site, {"fcr_d_up": 40}, loads_kw=(25, 0))
    rig, trials = (
        VirtualRig(site, 50, ["main"], meter_hz),
        chosen_trials(subject, ["fcr_d_up.sine_10"]),
    )
    recorder = Recorder(tmp_path, "site", "FI", "UTC", meter_age_s=0.04)
    (outcome,) = run_live(rig, subject, trials, recorder, Progress(trials))
    s = 0.628j
    plant = cmath.exp(-(0.05 + 0.1) * s) / (0.2 * s + 1)
    assert outcome.sine.transfer * (1 + s) == pytest.approx(plant, abs=0.05)
    assert outcome.trace.baseline_kw[0] == 25
    assert judge_log(subject, trials, tmp_path / outcome.log)[0].trace.signal_late_s == 0.14


def test_a_charge_that_will_not_move_stops_the_run_and_says_what_is_needed(tmp_path):
    rig, outcomes = start(tmp_path, "gain = 0")
    with pytest.raises(ChargeError, match="starts at 50 % charge, and the storage stays at 25 %"):
        list(outcomes)
    assert not rig.mode.is_running
