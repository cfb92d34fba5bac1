"""A 4 s aFRR signal on 50 mixed, imperfect sites, of which one derates and one loses its link.

    python -m benchmarks.pool_signal FREQUENCY.csv [--tune] [--held-out OTHER.csv]

The recording must cover a day. Its 20 minutes from 12:00 are played. Whatever is tuned or learnt
rests on the hours before. The error is that of the plants' true power over each step's mean.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np

from aggregator.signal.follower import Follower
from aggregator.signal.terms import LEASE_S, Signal
from benchmarks.pool_signal.fleet import EPOCH_S, Strategy, VirtualFleet
from benchmarks.pool_signal.pi import PiController
from benchmarks.pool_signal.signals import STEP_S, Array, from_frequency, predicted
from benchmarks.pool_signal.sites import mixed_sites
from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.delivery.series import Delivery
from gateway.analysis.delivery.timeline import Window
from hil.faults import Fault

HOUR = 3600 // STEP_S
SETTLE_S = 40
"""The first value stands this long before anything is judged."""
LATE_S = 6
TUNED = 1.2, 0.01
"""The PI controller's gains, with the least mean error under `--tune`."""


class Run(NamedTuple):
    """Each second's signal and true mean power."""

    requested_kw: Array
    given_kw: Array
    capacity_kw: float
    commands_per_s: float

    def errors_kw(self, given_kw: Array) -> Array:
        return np.asarray(abs((given_kw - self.requested_kw).reshape(-1, STEP_S).mean(axis=1)))

    def quality_pct(self) -> float:
        """By the delivery report's aFRR corridor, in the worse direction."""
        count, report, found = len(self.given_kw), Report("", Tolerances()), []
        times = EPOCH_S + np.arange(count), np.ones(count)
        for product, side in ("afrr_up", np.maximum), ("afrr_down", np.minimum):
            requested_kw, given_kw = side(self.requested_kw, 0), side(self.given_kw, 0)
            rest = np.full(count, self.capacity_kw), np.zeros(count), given_kw
            found.append(Delivery(product, *times, requested_kw, given_kw, *rest))
        report.add(Window(*times), found)
        report.finish()
        return float(min(each["activation_quality_pct"] for each in report.products.values()))

    def __str__(self) -> str:
        late_kw = np.concatenate([[self.requested_kw[0]] * LATE_S, self.requested_kw[:-LATE_S]])
        own, late = self.errors_kw(self.given_kw), self.errors_kw(late_kw)
        own_p99, late_p99 = np.percentile(own, 99), np.percentile(late, 99)
        return (
            f"mean {own.mean():.1f} kW, ratio {own.mean() / late.mean():.3f}; "
            f"p99 {own_p99:.1f} kW, ratio {own_p99 / late_p99:.3f}; worst {own.max():.0f} kW; "
            f"second by second {abs(self.given_kw - self.requested_kw).mean():.1f} kW; "
            f"quality {self.quality_pct():.2f} %; {self.commands_per_s:.2f} commands a site and s"
        )


def play(strategy: Strategy, signal: Array, successors: Array | None = None) -> Run:
    """With `successors`, each step's last second is given what the next is expected to be.

    After a third of the time, the site that gives most falls to 40 % of that, and does not say so.
    After two thirds, the one that then gives most loses its link for good.
    """
    sites = mixed_sites()
    fleet, capacity_kw = VirtualFleet(sites), sum(each.sold_kw["afrr_up"] for each in sites)
    requested_kw = np.repeat(signal, STEP_S) * capacity_kw
    aims_kw, given_kw = requested_kw.copy(), []
    if successors is not None:
        aims_kw[STEP_S - 1 :: STEP_S] = successors * capacity_kw
    for second, aim_kw in enumerate([aims_kw[0]] * SETTLE_S + [*aims_kw], -SETTLE_S):
        busiest = max(sites, key=lambda each: abs(each.given_kw))
        if second == len(aims_kw) // 3:
            plant = busiest.simulation.plants["unit"]
            to_pct = 40 * abs(plant.power_kw) / max(plant.high_kw, -plant.low_kw)
            busiest.simulation.physics.begin(Fault(device="unit", kind="derated", to_pct=to_pct))
        elif second == 2 * len(aims_kw) // 3:
            busiest.is_linked = False
        given_kw.append(fleet.second(strategy, {None: Signal(float(aim_kw), fleet.now + 30)}))
    per_s = sum(each.commands for each in sites) / len(sites) / fleet.now
    return Run(requested_kw, np.array(given_kw[SETTLE_S:]), capacity_kw, per_s)


def follower() -> Follower:
    return Follower("afrr", -LEASE_S)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("--tune", action="store_true", help="only search the PI's gains")
    parser.add_argument("--held-out", help="only try the predictor, on this recording's signal")
    given = parser.parse_args()
    day = from_frequency(given.recording)
    morning, noon = day[: 12 * HOUR], day[12 * HOUR : 12 * HOUR + HOUR // 3]
    if given.tune:
        for gains in itertools.product((0.8, 1.2, 1.6, 2.0), (0.01, 0.05)):
            print(gains, play(PiController(*gains), morning[-HOUR // 30 :]), flush=True)
    elif given.held_out:
        other = from_frequency(given.held_out)
        print("follower:        ", play(follower(), other))
        print("with a predictor:", play(follower(), other, predicted(morning, other)))
    else:
        ours = play(follower(), noon)
        low_kw, high_kw = min(ours.requested_kw), max(ours.requested_kw)
        print(f"signal: {low_kw:.0f} to {high_kw:.0f} kW, of {ours.capacity_kw:.0f} kW each way")
        print("follower:     ", ours, flush=True)
        print("PI controller:", play(PiController(*TUNED), noon))


if __name__ == "__main__":
    main()
