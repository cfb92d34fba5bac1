"""What a plain file's own numbers say of its capacity, and of how its columns were meant."""

from collections.abc import Mapping

import numpy as np

from gateway.analysis.delivery.series import Array, known

_MAX_WILD_ROWS = 100
_UNANSWERED_LEAP = 2.0
_ANY_LEAP = 100.0
"""A logger's code for a fault may stand in the power too."""
_STRIDE = 7


class Peaks:
    """The largest request, but for a few rows that stand far above the rest, unanswered."""

    def __init__(self) -> None:
        self._top_kw: Array = np.zeros(_MAX_WILD_ROWS + 1)
        self._rows, self._given_kw = 0, 0.0

    def add(self, requested_kw: Array, given_kw: Array) -> None:
        sizes_kw = abs(requested_kw)
        both_kw = np.append(self._top_kw, sizes_kw[sizes_kw > self._top_kw[-1]])
        self._top_kw = np.sort(both_kw)[::-1][: len(self._top_kw)]
        self._rows += len(sizes_kw)
        self._given_kw = max(self._given_kw, float(abs(known(given_kw)).max()))

    def capacity_kw(self, notes: list[str]) -> float:
        few = max(self._rows // 100, min(self._rows // 10, 5))
        top_kw = self._top_kw[: few + 1]
        above_kw, rest_kw = top_kw[:-1], top_kw[1:]
        is_leap = above_kw > _UNANSWERED_LEAP * np.maximum(rest_kw, self._given_kw)
        leaps = np.flatnonzero((is_leap | (above_kw > _ANY_LEAP * rest_kw)) & (rest_kw > 0))
        wild = int(leaps[-1]) + 1 if len(leaps) else 0
        if wild:
            notes.append(
                f"The capacity is taken as {top_kw[wild]:g} kW, leaving out a wild request of up "
                f"to {top_kw[0]:g} kW in {wild} of the rows. If that is wrong, give --capacity-kw."
            )
        return float(top_kw[wild])


class Conventions:
    """Notices a power that follows its setpoint far better when the file is read another way."""

    _HINTS = (
        "The power follows the baseline plus the setpoint. The setpoint must include the "
        "baseline, so add the baseline to that column.",
        "The power moves against the setpoint. --negate flips every power column, the setpoint "
        "too, so change the sign of one of the two in the file.",
    )

    def __init__(self) -> None:
        self._errors_kw = np.zeros(1 + len(self._HINTS))

    def add(self, found: Mapping[str, Array]) -> None:
        power_kw, setpoint_kw = found["power"][::_STRIDE], found["setpoint"][::_STRIDE]
        baseline_kw = found["baseline"][::_STRIDE] if "baseline" in found else 0
        readings_kw = np.array([setpoint_kw, setpoint_kw + baseline_kw, -setpoint_kw])
        self._errors_kw += known(abs(power_kw - readings_kw)).sum(axis=1)

    @property
    def notes(self) -> list[str]:
        as_read_kw, *others_kw = self._errors_kw
        return [h for h, kw in zip(self._HINTS, others_kw, strict=True) if 4 * kw < as_read_kw]
