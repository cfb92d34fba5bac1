"""Limits whose 0 may mean "not implemented", since some devices fill such registers with zeros.

A 0 counts, unless the device itself shows that it is only a filling, or the site file says so.
"""

from collections.abc import Iterable, Mapping

from gateway.config.point import Point
from gateway.drivers.screening import Confirmed


class DoubtfulLimit(Point):
    witnesses: tuple[str, ...]
    """Its 0 is beyond doubt once any of these points, itself included, has been something else."""
    peers: tuple[str, ...] = ()
    """Other limits of its model. If only they have had a value, it is not implemented."""
    signs_of_life: tuple[str, ...] = ()
    """What its model shows wherever it is implemented."""
    is_rated: bool = False
    """Its model gives a rating for it, which is a sign of life too."""


class ZeroFill:
    """What a point has once shown stands through gaps and new scans."""

    def __init__(self, hold_s: float, heeds_zeros: bool) -> None:
        self.in_doubt = False
        """A 0 counts that may be only a filling."""
        self._hold_s, self._heeds_zeros = hold_s, heeds_zeros
        self._shown: dict[str, Confirmed[bool]] = {}
        self._has_had_charge = False

    def without(
        self,
        now: float,
        points: Mapping[str, Point],
        said: Mapping[str, float],
        soc_pct: float | None,
    ) -> dict[str, float]:
        """What was said, less the zeros that tell nothing."""
        limits = {name: point for name in said if isinstance(point := points[name], DoubtfulLimit)}
        for name in {*limits, *(sign for each in limits.values() for sign in each.signs_of_life)}:
            shown = self._shown.setdefault(name, Confirmed(self._hold_s, False))
            shown.take(now, shown.value or bool(said.get(name)))
        self._has_had_charge |= bool(soc_pct)
        doubted = {
            name
            for name, limit in limits.items()
            if not (said[name] or self._has_shown(limit.witnesses))
        }
        filled = {name for name in doubted if self._is_filling(limits[name])}
        self.in_doubt = doubted != filled
        return {name: value for name, value in said.items() if name not in filled}

    def _is_filling(self, limit: DoubtfulLimit) -> bool:
        """A blank model with no charge beside it may be a battery that the inverter has lost."""
        is_blank = not (limit.is_rated or self._has_shown(limit.signs_of_life))
        is_evident = self._has_shown(limit.peers) or (is_blank and self._has_had_charge)
        return is_evident or not self._heeds_zeros

    def _has_shown(self, names: Iterable[str]) -> bool:
        return any(name in self._shown and self._shown[name].value for name in names)
