"""What the controller needs to know of a reserve product."""

from typing import ClassVar, Protocol

from gateway.frequency.selector import Trusted


class Product(Protocol):
    up: ClassVar[bool]
    down: ClassVar[bool]

    def step(self, now: float, frequency: Trusted | None, sold_kw: float) -> float:
        """The change of power that the rule asks for now; positive is injection."""
        ...


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
