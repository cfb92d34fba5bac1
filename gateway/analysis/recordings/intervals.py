"""The length of the interval that each row stands for, also beside a gap or a change of rate."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import median_low

from gateway.analysis.recordings.errors import RecordingError, refusal
from gateway.analysis.recordings.run import Reading

MAX_DAILY_INTERVAL_S = 3 * 3600
_SAMPLE_ROWS = 200


def usual_interval(rows: Iterator[Reading]) -> tuple[float, Iterator[Reading]]:
    """That of the first rows, or NaN for a lone row; and all the rows again."""
    head = list(islice(rows, _SAMPLE_ROWS))
    steps = [b[0] - a[0] for a, b in pairwise(head)]
    return median_low(steps or [math.nan]), chain(head, rows)


def too_far_apart(path: Path, which: str, step_s: float) -> RecordingError:
    days = round(step_s / 86400)
    apart = f"{step_s / 3600:.3g} h" if not days else "a day" if days == 1 else f"{days} days"
    cause = f"{which} are {apart} apart, which does not show the course of a day"
    advice = f"export them at intervals of {MAX_DAILY_INTERVAL_S // 3600} h or less"
    return refusal(path, None, f"{cause}; {advice}")


def with_intervals(
    rows: Iterator[Reading], *, ending: bool = False
) -> Iterator[tuple[Reading, float, Reading]]:
    """Each row, the interval that it starts or ends, and the next row.

    A step between rows is an interval if the step beside it is as long. Any other is a gap.
    """
    usual_s, rows = usual_interval(rows)
    nothing: Reading = (math.nan, ())
    window = deque([nothing] * 4, maxlen=5)
    for row in chain(rows, [nothing] * 2):
        window.append(row)
        if window[2] is nothing:
            continue
        steps = [b[0] - a[0] for a, b in pairwise(window)]
        _, behind, own, beyond = steps[::-1] if ending else steps
        if math.isclose(own, behind, rel_tol=0.1) or math.isclose(own, beyond, rel_tol=0.1):
            usual_s = own
        yield window[2], usual_s, window[3]


def stamped_at_start(rows: Iterator[Reading]) -> Iterator[Reading]:
    """Moves each time from the end of its interval to the start."""
    previous_s = -math.inf
    for (time_s, values), interval_s, _ in with_intervals(rows, ending=True):
        yield max(time_s - interval_s, previous_s) if interval_s > 0 else time_s, values
        previous_s = time_s
