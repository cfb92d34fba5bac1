"""The running daemon as a test rig.

Each request renews a lease of two seconds, so a test ends by itself if this process dies.
"""

import contextlib
import time
import uuid
from collections.abc import Callable, Generator, Sequence

from gateway.analysis.prequal.plan import Subject, Trial, start_soc_pct
from gateway.analysis.prequal.recorder import Recorder
from gateway.analysis.prequal.results import Outcome, judge
from gateway.analysis.prequal.sequences import Step
from gateway.analysis.prequal.trace import LogError
from gateway.cli.prove.prequalify_view import Progress
from gateway.config.measuring import meter_path
from gateway.config.site import Site
from gateway.config.tested import fingerprint_of_tests
from gateway.control.products import PRODUCTS
from gateway.flexframe.records import Sample
from gateway.local_api.requests import (
    MAX_FED_S,
    EndInjection,
    GetStatus,
    InjectSignal,
    ReplyT,
    Request,
)
from gateway.uplink.local import DaemonError, ask

_STALLED_S, _STALLED_PCT = 600, 0.1


class ChargeError(Exception):
    """The storage cannot be brought to where a test starts."""


def _limit_s(trial: Trial) -> float:
    """With a generator. Whoever works it gets a quarter of an hour, and may hold steps longer."""
    return MAX_FED_S if trial.kind in ("energy", "soc") else 900 + 1.5 * trial.min_duration_s


class LiveRig:
    def __init__(self, site: Site, fed: Sequence[str] = ()) -> None:
        """`fed` are the frequency sources that a signal generator feeds."""
        self.fed = [name for name in site.settings.frequency.sources if name in fed]
        self._state_dir, self._meter = site.settings.site.state_dir, meter_path(site)
        self._fingerprint = fingerprint_of_tests(site, PRODUCTS)
        self._run = uuid.uuid4().hex
        self._due_s = self._now()
        self._epoch_s = time.time() - self._due_s

    def _now(self) -> float:
        return time.monotonic()

    def _sleep(self, span_s: float) -> None:
        time.sleep(span_s)

    def _ask(self, request: Request[ReplyT]) -> ReplyT:
        return ask(self._state_dir, request)

    def tick(self, interval_s: float) -> float:
        now_s = self._now()
        self._due_s = max(self._due_s + interval_s, now_s)
        self._sleep(self._due_s - now_s)
        return self._epoch_s + self._due_s

    def apply(self, trial: Trial, signal: float) -> tuple[float, Sample]:
        meter = trial.through(self._meter)
        answer = self._ask(
            InjectSignal(
                run=self._run,
                name=trial.name,
                frequency_hz=50.0 if trial.activated else signal,
                sold_kw=dict(trial.sold_kw),
                activation_kw={trial.activated: signal} if trial.activated else {},
                step_hz=meter.step_hz or 0.0,
                lag_s=meter.lag_s,
                fingerprint=self._fingerprint,
                baseline_kw=trial.baseline_kw,
                fed=self.fed,
                limit_s=_limit_s(trial),
            )
        )
        return self._epoch_s + answer["at_s"], answer["sample"]

    def end(self) -> None:
        with contextlib.suppress(DaemonError):
            self._ask(EndInjection(self._run))
        self._run = uuid.uuid4().hex

    def prepare(self, subject: Subject, trial: Trial, show: Callable[[str], None]) -> None:
        """Charges or discharges to where the test starts, with no more power than it uses."""
        if (wanted_pct := start_soc_pct(subject, trial)) is None:
            return
        leeway_pct = 8.0
        if trial.kind == "energy":
            leeway_pct = 100 * trial.capacity_kw * (2 / 60) / subject.storage_kwh
        soc_pct = self._ask(GetStatus())["soc_pct"]
        if soc_pct is None:
            raise ChargeError(f"{trial.name} needs a state of charge, and no battery gives one")
        if abs(soc_pct - wanted_pct) <= leeway_pct:
            return
        way = 1 if soc_pct > wanted_pct else -1
        product = "afrr_up" if way > 0 else "afrr_down"
        kw = way * trial.capacity_kw
        move = Trial(product, "soc", "", (Step(kw, 0),), {product: abs(kw)})
        moved_s, moved_pct = self.tick(0), soc_pct
        while way * (soc_pct - wanted_pct) > 0:
            show(f"bringing the charge from {soc_pct:.1f} to {wanted_pct:.1f} % at {kw:+g} kW")
            now_s, read_pct = self.tick(0.5), self.apply(move, kw)[1]["soc_pct"]
            soc_pct = soc_pct if read_pct is None else read_pct
            if way * (moved_pct - soc_pct) >= _STALLED_PCT:
                moved_s, moved_pct = now_s, soc_pct
            elif now_s - moved_s > _STALLED_S:
                raise ChargeError(
                    f"{trial.name} starts at {wanted_pct:.0f} % charge, and the storage stays at "
                    f"{soc_pct:.0f} %; bring it there by other means"
                )
        # The test's first step takes its zero from a plant at rest.
        until_s = self.tick(0) + 30
        while self.tick(0.5) < until_s:
            self.apply(move, 0.0)


def run_live(
    rig: LiveRig, subject: Subject, trials: Sequence[Trial], recorder: Recorder, progress: Progress
) -> Generator[Outcome, None, None]:
    """Between two tests, and however this ends, the site is back in normal operation."""
    for trial in trials:
        try:
            rig.prepare(subject, trial, progress.show)
            if rig.fed and not trial.activated:
                rig.end()  # The test's time limit is its own.
                progress.ask_for_signal(trial)
            progress.show(f"{trial.name} is starting")
            trace, log = recorder.record(trial, rig, progress.watch)
        finally:
            rig.end()
        try:
            outcome = judge(subject, trial, trace, log)
        except LogError as error:
            (recorder.folder / log).replace(recorder.folder / f"{log}.failed")
            raise LogError(f"the log of {trial.name} cannot be judged: {error}") from None
        yield outcome
