"""A requirement with its figure and limit, and the capacity that a product's requirements leave."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Reduction:
    """The factors on the tested capacity with which a requirement is met."""

    kind: Literal["steady", "dynamic", "either"]
    """`either` gives no factor, and only bounds the smaller of the two."""
    floor: float
    """The minimum factor that the rule allows."""
    maximum: float
    minimum: float = 0.0


@dataclass(frozen=True, slots=True)
class Requirement:
    id: str
    name: str
    figure: float | None
    """None where the thing to be measured never happened, which is a fail."""
    unit: str
    minimum: float | None = None
    maximum: float | None = None
    reduction: Reduction | None = None
    is_too_noisy: bool = False
    """It has not passed, but the log's noise leaves open whether the plant meets it."""

    @property
    def rounded(self) -> float | None:
        """What is printed is what is judged."""
        if self.figure is None or not math.isfinite(self.figure):
            return None
        return round(self.figure, 3) + 0.0

    @property
    def passed(self) -> bool:
        figure = self.rounded
        return (
            figure is not None
            and (self.minimum is None or figure >= self.minimum)
            and (self.maximum is None or figure <= self.maximum)
        )

    @property
    def verdict_text(self) -> str:
        return "pass" if self.passed else "TOO NOISY" if self.is_too_noisy else "FAIL"

    @property
    def figure_text(self) -> str:
        return "none" if self.rounded is None else f"{self.rounded:g} {self.unit}".strip()

    @property
    def limit_text(self) -> str:
        if self.minimum is None or self.maximum is None:
            limit = f"≤ {self.maximum:g}" if self.minimum is None else f"≥ {self.minimum:g}"
        else:
            limit = f"{self.minimum:g}" + f" to {self.maximum:g}" * (self.maximum != self.minimum)
        return f"{limit} {self.unit}".strip()


def nearer_limit(value: float, margin: float, minimum: float, maximum: float) -> float:
    """The end of the value's margin that is nearer to breaking a limit."""
    return value - margin if value < (minimum + maximum) / 2 else value + margin


def steady_state(
    id: str, name: str, share: float, margin: float, over: float, floor: float | None
) -> Requirement:
    """`share` is the response over the theoretical one; it may be 5 % under, and `over` above.

    With no `floor`, the rule gives it no reduction factor.
    """
    factors = (share - margin) / 0.95, (share + margin) / (1 + over)
    reduction = Reduction("steady", floor, *factors) if floor else None
    error = nearer_limit(share - 1, margin, -0.05, over)
    return Requirement(id, name, 100 * error, "%", -5, 100 * over, reduction)


def no_less_than(factor: float) -> Reduction:
    return Reduction("either", 0, math.inf, factor)


def ceiling(id: str, name: str, pct: float, maximum: float) -> Requirement:
    """A limit in percent of the capacity, which a reduced capacity makes tighter."""
    return Requirement(id, name, pct, "%", None, maximum, no_less_than(pct / maximum))


@dataclass(frozen=True, slots=True)
class Capacity:
    tested_kw: float
    k_steady: float
    k_dynamic: float
    qualified_kw: float


def capacity(tested_kw: float, requirements: Sequence[Requirement]) -> Capacity:
    factors = {"steady": 1.0, "dynamic": 1.0}
    for each in requirements:
        if each.reduction and each.reduction.kind in factors and not each.passed:
            maximum = math.floor(min(max(each.reduction.maximum, 0.0), 1.0) * 1000 + 1e-6) / 1000
            factors[each.reduction.kind] = min(factors[each.reduction.kind], maximum)

    factors["either"] = min(factors.values())

    def met(each: Requirement) -> bool:
        if each.reduction is None or factors[each.reduction.kind] == 1:
            return each.passed
        return factors[each.reduction.kind] >= max(each.reduction.floor, each.reduction.minimum)

    kw = tested_kw * min(factors.values()) if all(map(met, requirements)) else 0.0
    return Capacity(tested_kw, factors["steady"], factors["dynamic"], round(kw, 3))
