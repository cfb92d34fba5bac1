"""Finding a frozen source by comparing it with the others, its witnesses.

A source is stuck when its value stands while a witness has moved, to one side, further than both
meters' resolution explains and for longer than the source's refresh explains. A live witness that
still agrees with it outweighs that. It stays stuck until it has left the value at which it froze,
and has rejoined a witness if there is one.
"""

import math
from collections.abc import Sequence

from gateway.frequency.source import Quality, Source

MOVED_HZ = 0.02
"""Beyond the meters' steps: room for their noise and calibration."""
PATIENCE_S, LATE_S = 1.5, 0.75
"""The source has the longer of `PATIENCE_S`, and one refresh plus `LATE_S`, to follow."""
FLICKER_HZ = 0.005
REJOINED_HZ = 0.05


class CrossCheck:
    def __init__(self, source: Source, sources: Sequence[Source]) -> None:
        self._source = source
        self._others = [each for each in sources if each is not source]
        self._still_hz = math.nan
        self._began_hz: dict[Source, float] = {}
        """What each witness showed when the source came to a stand."""
        self._away: dict[Source, tuple[bool, float]] = {}
        """Whether a witness that has moved is above the source, and since when."""

    def run(self, now: float) -> None:
        source = self._source
        if source.is_in_test:
            source.is_stuck, self._still_hz = False, math.nan
        if source.is_in_test or not source.samples.recent:
            return
        hz = source.samples.recent[-1][1]
        witnesses = {
            each: each.samples.recent[-1][1]
            for each in self._others
            if each.samples.recent and each.quality(now) is Quality.GOOD
        }
        if source.is_stuck:
            source.is_stuck = not self._has_recovered(hz, witnesses)
        elif hz != self._still_hz:
            self._still_hz, self._began_hz, self._away = hz, witnesses, {}
        else:
            self._away = {each: away for each, away in self._away.items() if each in witnesses}
            accusing = [each for each, shown in witnesses.items() if self._accuses(each, shown)]
            source.is_stuck = bool(accusing) and not any(
                self._vouches(each, shown, now) for each, shown in witnesses.items()
            )

    def _apart_hz(self, witness: Source) -> float:
        return MOVED_HZ + max(self._source.step_hz, witness.step_hz / 2)

    def _accuses(self, witness: Source, hz: float) -> bool:
        began_hz = self._began_hz.setdefault(witness, hz)
        low_hz, high_hz = sorted((began_hz, self._still_hz))
        apart_hz = self._apart_hz(witness)
        if low_hz - apart_hz <= hz <= high_hz + apart_hz:
            self._away.pop(witness, None)
            return False
        is_above, samples = hz > high_hz, witness.samples
        if witness not in self._away or self._away[witness][0] != is_above:
            self._away[witness] = is_above, samples.read_at
        own = self._source.samples
        patience_s = max(PATIENCE_S, max(own.refresh_s or 0.0, own.poll_s) + LATE_S)
        if own.read_at - self._away[witness][1] < patience_s:
            return False
        if is_above:
            return samples.confirm(low_hz=high_hz + apart_hz)
        return samples.confirm(high_hz=low_hz - apart_hz)

    def _vouches(self, witness: Source, hz: float, now: float) -> bool:
        is_live = now - witness.samples.recent[-1][0] < PATIENCE_S
        return is_live and abs(hz - self._still_hz) <= self._apart_hz(witness)

    def _has_recovered(self, hz: float, witnesses: dict[Source, float]) -> bool:
        samples = self._source.samples
        has_left = samples.confirm(low_hz=self._still_hz + FLICKER_HZ) or samples.confirm(
            high_hz=self._still_hz - FLICKER_HZ
        )
        return has_left and (
            not witnesses
            or any(
                abs(hz - shown_hz) <= self._apart_hz(each) + REJOINED_HZ
                for each, shown_hz in witnesses.items()
            )
        )
