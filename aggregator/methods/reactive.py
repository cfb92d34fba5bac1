"""Correcting a power factor with the reactive power of the nearest DERs."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.flexframe.frame import Frame

GAIN = 0.5
AIM = 0.6
"""The part of the allowed reactive power that a loop aims for, to leave room for the load."""
NOTHING_KVAR = 0.2
Key = tuple[str, str]


@dataclass(frozen=True, slots=True)
class Correction:
    kvar: dict[Key, float]
    """Each chosen DER's `reactive_kvar` setpoint: what it gives now, and its share."""
    power_factor: float
    short_kvar: float


def power_factor(power_kw: float, reactive_kvar: float) -> float:
    apparent_kva = math.hypot(power_kw, reactive_kvar)
    return abs(power_kw) / apparent_kva if apparent_kva else 1.0


def correct(
    frames: Iterable[Frame], location: str, power_kw: float, reactive_kvar: float, target_pf: float
) -> Correction:
    """The powers are measured at `location`, and positive is injection.

    So an inductive load has a negative `reactive_kvar`, and DERs answer it with a positive one.
    DERs that are equally near share by their room.
    """
    if not 0 < target_pf <= 1:
        raise ValueError("the target power factor must be above 0, and at most 1")
    if not math.isfinite(power_kw + reactive_kvar):
        raise ValueError("power_kw and reactive_kvar must be finite numbers")
    need_kvar = max(0.0, abs(reactive_kvar) - _allowed_kvar(power_kw, target_pf))
    sign = -1 if reactive_kvar > 0 else 1
    found, left_kvar = _nearest_first(frames, location, sign * need_kvar, adds=True)
    reached = power_factor(power_kw, reactive_kvar + sign * (need_kvar - left_kvar))
    return Correction(found, round(reached, 9), left_kvar)


def excess_kvar(power_kw: float, reactive_kvar: float, target_pf: float) -> float:
    """How far a meter is beyond its target. A target of 1 is met within the meter's tolerance."""
    allowed_kvar = max(_allowed_kvar(power_kw, target_pf), _tolerance_kvar(power_kw))
    return max(0.0, abs(reactive_kvar) - allowed_kvar)


def next_kvar(
    power_kw: float, reactive_kvar: float, given_kvar: float, target_pf: float
) -> float | None:
    """What the DERs behind a meter should give next, now that they give `given_kvar`.

    None while that is near enough. Going half of the way each time, the loop is stable even if
    the meter shows a correction only after two more have been made.
    """
    load_kvar, allowed_kvar = reactive_kvar - given_kvar, _allowed_kvar(power_kw, target_pf)
    aim_kvar = AIM * allowed_kvar
    step_kvar = min(max(load_kvar, -aim_kvar), aim_kvar) - reactive_kvar
    is_near = abs(step_kvar) <= max(allowed_kvar - aim_kvar, _tolerance_kvar(power_kw))
    if is_near and not excess_kvar(power_kw, reactive_kvar, target_pf):
        return None
    return given_kvar + GAIN * step_kvar


def setpoints(frames: Iterable[Frame], location: str, total_kvar: float) -> dict[Key, float]:
    """Those that add up to `total_kvar`, as far as the DERs can."""
    return _nearest_first(frames, location, total_kvar, adds=False)[0]


def is_within(location: str | None, place: str) -> bool:
    """Whether it is that place, or lies below it."""
    path = _path(place)
    return _path(location or "")[: len(path)] == path


def _allowed_kvar(power_kw: float, target_pf: float) -> float:
    return abs(power_kw) * math.sqrt(target_pf**-2 - 1)


def _tolerance_kvar(power_kw: float) -> float:
    return max(NOTHING_KVAR, 0.02 * abs(power_kw))


def _nearest_first(
    frames: Iterable[Frame], location: str, kvar: float, adds: bool
) -> tuple[dict[Key, float], float]:
    """The setpoints, and what is left over. With `adds`, on top of what each DER gives now."""
    sign, left_kvar = math.copysign(1, kvar), abs(kvar)
    rings: dict[float, dict[Key, tuple[float, float]]] = defaultdict(dict)
    for frame in frames:
        block, status = frame.reactive_power, frame.status
        if block and status.online and status.remote_allowed and not status.unavailable:
            now_kvar = (block.reactive_kvar or 0.0) if adds else 0.0
            edge_kvar = block.free_max_kvar if sign > 0 else block.free_min_kvar
            if (room_kvar := sign * (edge_kvar - now_kvar)) > 0:
                ring = rings[_hops(location, frame.connection_point.grid_location)]
                ring[frame.type.site, frame.type.name] = now_kvar, room_kvar
    found: dict[Key, float] = {}
    for _, ring in sorted(rings.items()):
        if left_kvar <= 0:
            break
        total_kvar = sum(room_kvar for _, room_kvar in ring.values())
        share = min(1.0, left_kvar / total_kvar)
        found |= {key: now + sign * share * room for key, (now, room) in ring.items()}
        left_kvar = max(0.0, left_kvar - total_kvar)
    return found, left_kvar


def _path(location: str) -> list[str]:
    return [part for part in location.split("/") if part]


def _hops(location: str, other: str | None) -> float:
    """Along the tree that the paths spell. A DER with no location is the furthest."""
    if not other:
        return math.inf
    here, there = _path(location), _path(other)
    pairs = enumerate(zip(here, there, strict=False))
    shared = next((n for n, (a, b) in pairs if a != b), min(len(here), len(there)))
    # Up the tree counts before down it: all that lies below a place is nearer than its neighbours.
    return len(here) - shared + 1 - 1 / (1 + len(there) - shared)
