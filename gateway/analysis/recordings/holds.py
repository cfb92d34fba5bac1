"""How long each reading stands."""

from collections.abc import Iterator
from itertools import islice, pairwise
from statistics import median_low

from gateway.analysis.recordings.damage import Counts
from gateway.analysis.recordings.run import Values

GAP_INTERVALS = 3
LONE_HOLD_S = 1.0
_GAP = GAP_INTERVALS * 1.001  # Unix time in a float is only good to a quarter of a microsecond
_SIDE = 9
_BATCH = 1024

Rows = list[tuple[float, Values]]


def with_holds(
    rows: Iterator[tuple[float, Values]], counts: Counts
) -> Iterator[tuple[Rows, list[float]]]:
    """Batches of rows and their holds. Each row is judged with its neighbours on both sides."""
    window: Rows = []
    start = 0
    while True:
        fresh = list(islice(rows, _BATCH))
        ended = len(fresh) < _BATCH
        window += fresh
        steps = [b[0] - a[0] for a, b in pairwise(window)]
        stop = len(steps) if ended else len(steps) - _SIDE
        holds = steps[start:stop]
        suspect_s = _GAP * min(steps, default=0.0)
        for index in [i for i, step in enumerate(holds, start) if step > suspect_s]:
            usual = _usual_intervals(steps, index)
            if steps[index] > _GAP * max(usual):
                holds[index - start] = usual[0]
                counts.gaps += 1
                counts.gap_s += steps[index] - usual[0]
        if ended:
            yield window[start:], [*holds, _median(steps[-_SIDE:]) if steps else LONE_HOLD_S]
            return
        yield window[start:stop], holds
        window, start = window[stop - _SIDE :], _SIDE


def _usual_intervals(steps: list[float], index: int) -> list[float]:
    """Before and after a step. It is a gap only by both, so a change of rate is not one."""
    before, after = steps[max(0, index - _SIDE) : index], steps[index + 1 : index + 1 + _SIDE]
    sides = [side for side in (before, after) if len(side) >= 3] or [before + after]
    return [_median(side) for side in sides]


def _median(steps: list[float]) -> float:
    usual_s = median_low(steps)
    return round(usual_s, 6) or usual_s
