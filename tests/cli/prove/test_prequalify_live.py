"""The live rig on virtual time, with the daemon's own test mode in front of a simulation."""

import cmath

import pytest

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
    def __init__(self, site, soc_pct):
        self.simulation = Simulation(site)
        self.simulation.plants["bess"].soc_pct = soc_pct
        self.mode, self._standing = SignalInjection(0.1, lambda *_: None), site.standing_orders()
        self.simulation.step(50.0)
        super().__init__(site)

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
        self.simulation.step(50 + now % 7 / 1000)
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


def test_a_charge_that_will_not_move_stops_the_run_and_says_what_is_needed(tmp_path):
    rig, outcomes = start(tmp_path, "gain = 0")
    with pytest.raises(ChargeError, match="starts at 50 % charge, and the storage stays at 25 %"):
        list(outcomes)
    assert not rig.mode.is_running
