"""The site as the controller sees it: fixed facts, with no addresses or files."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.frequency.selector import FrequencySpec


@dataclass(frozen=True, slots=True)
class Storage:
    capacity_kwh: float
    min_soc_pct: float = 5.0
    max_soc_pct: float = 95.0


@dataclass(frozen=True, slots=True)
class DerSpec:
    name: str
    min_kw: float
    max_kw: float
    storage: Storage | None = None
    baseline_kw: float = 0.0
    poll_s: float = 0.1
    response_s: float = 0.7
    """From a new setpoint until the power has all but reached it."""

    @property
    def rated_kw(self) -> float:
        return max(-self.min_kw, self.max_kw)

    @property
    def stale_after_s(self) -> float:
        return max(2.0, 3 * self.poll_s)


@dataclass(frozen=True, slots=True)
class SiteSpec:
    frequency: FrequencySpec
    ders: Sequence[DerSpec]
