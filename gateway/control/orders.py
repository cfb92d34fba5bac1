"""What the site is to do at this moment."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Orders:
    sold_kw: Mapping[str, float] = field(default_factory=dict)
    """Capacity by product name."""
