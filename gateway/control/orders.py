"""What the site is to do at this moment."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Test:
    """Control follows this frequency in place of the grid's. A new name starts afresh."""

    __test__ = False

    name: str
    frequency_hz: float = field(compare=False)


@dataclass(frozen=True, slots=True)
class Orders:
    sold_kw: Mapping[str, float] = field(default_factory=dict)
    """Capacity by product name."""
    activation_kw: Mapping[str, float] = field(default_factory=dict)
    """The change from the baseline that is asked of `afrr` and of `mfrr`."""
    test: Test | None = None
