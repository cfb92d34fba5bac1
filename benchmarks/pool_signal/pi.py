"""What the follower is compared with: the signal plus a PI correction, split pro rata."""

from collections.abc import Mapping

from aggregator.signal.terms import LEASE_S, Activation, Area, Holding, Signal, sign_of


class PiController:
    def __init__(self, gain: float, integral_per_s: float) -> None:
        self._gain, self._integral_per_s, self._integral_kw = gain, integral_per_s, 0.0

    def step(
        self, now: float, signals: Mapping[Area, Signal], holdings: Mapping[str, Holding]
    ) -> list[Activation]:
        reports = {name: each.report for name, each in holdings.items() if each.report}
        reached = [name for name, report in reports.items() if now - report.at < 3]
        recent = (report for report in reports.values() if now - report.at < LEASE_S)
        error_kw = signals[None].power_kw - sum(each.measured_kw or 0.0 for each in recent)
        integral_kw = self._integral_kw + self._integral_per_s * error_kw
        power_kw = signals[None].power_kw + self._gain * error_kw + integral_kw
        sizes = {name: holdings[name].sides[sign_of(power_kw)].maintained_kw for name in reached}
        if not (total_kw := sum(sizes.values())):
            return []
        if abs(power_kw) <= total_kw:
            self._integral_kw = integral_kw
        share = min(max(power_kw / total_kw, -1.0), 1.0)
        return [Activation(name, share * kw, now, now + LEASE_S) for name, kw in sizes.items()]

    def note_answer(self, now: float, activation: Activation, is_accepted: bool | None) -> None:
        """It takes no notice."""

    def engaged(self, now: float) -> set[str]:
        return set()
