"""What is requested, held and measured of one signal, for the API and the TSO."""

from collections.abc import Mapping

from pydantic import BaseModel, Field

from aggregator.signal.terms import SIDES, Area, Part, Product, Signal, area_of, sign_of
from gateway.flexframe.records import rfc3339


class SiteStanding(BaseModel):
    in_reach: bool
    told_kw: float = Field(description="Its activation, until that lease ends.")
    measured_kw: float | None
    power_kw: float | None
    baseline_kw: float | None
    refusal: str | None = Field(description="Why it did not accept its last activation.")


class Standing(BaseModel):
    """One product's signal, for the pool or for one control area. Capacities have no sign.

    Just after the pool's start, what it does not know yet is null.
    """

    product: Product
    control_area: str | None
    requested_kw: float | None = Field(description="Null while no signal is in force.")
    lapses_at: str | None
    held_up_kw: float | None = Field(description="What the orders have placed at sites for now.")
    held_down_kw: float | None
    available_up_kw: float | None = Field(description="As much of that as sites in reach can give.")
    available_down_kw: float | None
    short_kw: float | None = Field(description="The request beyond the available and the assumed.")
    measured_kw: float | None = Field(description="Over the sites measured; null if none is.")
    assumed_kw: float | None = Field(description="What the other sites count as giving.")
    sites: dict[str, SiteStanding]


def standing(
    product: Product,
    area: Area,
    signals: Mapping[Area, Signal],
    parts: Mapping[str, Part] | None,
    refusals: Mapping[str, str | None],
    epoch_s: float,
) -> Standing:
    """`signals` are those in force. `epoch_s` is the Unix time at which their clock showed 0.

    `parts` is None until the orders have been read.
    """
    signal = signals.get(area)
    known = {area: Signal(0.0, 0.0), **signals}
    own = {name: p for name, p in (parts or {}).items() if area_of(p.holding, known) == area}
    is_read = parts is not None
    is_heard = is_read and all(each.assumed_kw is not None for each in own.values())
    held_kw = {s: sum(each.holding.sides[s].held_kw for each in own.values()) for s in SIDES}
    available_kw = {
        s: min(held_kw[s], sum(each.available_kw[s] for each in own.values())) for s in SIDES
    }
    measured = [each.measured_kw for each in own.values() if each.measured_kw is not None]
    requested_kw = signal.power_kw if signal else 0.0
    sign = sign_of(requested_kw)
    away_kw = sign * sum(each.assumed_kw or 0.0 for each in own.values() if not each.is_in_reach)
    covered_kw = min(held_kw[sign], available_kw[sign] + away_kw)
    return Standing(
        product=product,
        control_area=area,
        requested_kw=signal.power_kw if signal else None,
        lapses_at=rfc3339(epoch_s + signal.lapses_at) if signal else None,
        held_up_kw=_kw(held_kw[1]) if is_read else None,
        held_down_kw=_kw(held_kw[-1]) if is_read else None,
        available_up_kw=_kw(available_kw[1]) if is_heard else None,
        available_down_kw=_kw(available_kw[-1]) if is_heard else None,
        short_kw=_kw(max(0.0, abs(requested_kw) - covered_kw)) if is_heard else None,
        measured_kw=_kw(sum(measured)) if measured or (is_read and not own) else None,
        assumed_kw=_kw(sum(each.assumed_kw or 0.0 for each in own.values())) if is_heard else None,
        sites={name: _of_site(each, refusals.get(name)) for name, each in own.items()},
    )


def _of_site(part: Part, refusal: str | None) -> SiteStanding:
    report = None if part.measured_kw is None else part.holding.report
    return SiteStanding(
        in_reach=part.is_in_reach,
        told_kw=_kw(part.told_kw),
        measured_kw=None if part.measured_kw is None else _kw(part.measured_kw),
        power_kw=report.power_kw if report else None,
        baseline_kw=report.baseline_kw if report else None,
        refusal=refusal,
    )


def _kw(power_kw: float) -> float:
    return round(power_kw, 3) + 0.0
