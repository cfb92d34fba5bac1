"""What a cap on a part of the grid leaves to one order."""

from collections.abc import Sequence
from typing import NamedTuple


class Room(NamedTuple):
    """For each step, how far the DERs of those sites together may be moved each way."""

    cap: str
    sites: frozenset[str]
    up_kw: Sequence[float]
    down_kw: Sequence[float]

    def kw(self, sign: float, step: int = 0) -> float:
        return (self.up_kw if sign > 0 else self.down_kw)[step]
