"""Adds up the powers of a file's devices."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import repeat

from gateway.analysis.recordings.damage import Counts
from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.intervals import usual_interval
from gateway.analysis.recordings.layout import Layout
from gateway.analysis.recordings.run import Reading, Values


def summed(
    parts: Sequence[Layout],
    devices: Sequence[Iterator[Reading]],
    is_power: Sequence[bool],
    counts: Counts,
) -> Iterator[Reading]:
    """Without a value of every device there is no sum."""
    times, whole, rows_of = 0, 0, Counter[int]()
    for time_s, group in _together(devices):
        is_whole = len(group) == len(devices)
        times, whole = times + 1, whole + is_whole
        rows_of.update(group.keys())
        columns = zip(is_power, zip(*group.values(), strict=True), strict=True)
        yield (
            time_s,
            tuple(_total(cells, is_whole) if adds else cells[0] for adds, cells in columns),
        )
    if whole < times:
        path, (rarest, rows) = parts[0].path, rows_of.most_common()[-1]
        cause = (
            f"{times - whole} of {times} times lack a device, and so have no sum; "
            f"{shown(parts[rarest].where[-1][1])} has a row at only {rows}"
        )
        if 10 * whole < times:
            raise refusal(path, None, f"{cause}; correct its name, or remove its rows")
        counts.notes.append(f"{path}: {cause}")


def _total(cells: Values, is_whole: bool) -> float | None:
    return sum(filter(None, cells), 0.0) if is_whole and None not in cells else None


def _together(devices: Sequence[Iterator[Reading]]) -> Iterator[tuple[float, dict[int, Values]]]:
    """Devices are polled one by one, so rows under half an interval apart count as one time."""
    usual_s, streams = zip(*map(usual_interval, devices), strict=True)
    within_s = min((each / 2 for each in usual_s if each > 0), default=0.0)
    numbered = [zip(stream, repeat(number)) for number, stream in enumerate(streams)]
    start_s, group = 0.0, dict[int, Values]()
    for (time_s, values), number in heapq.merge(*numbered, key=lambda each: each[0][0]):
        if group and (number in group or time_s - start_s > within_s):
            yield start_s, group
            group = {}
        start_s = start_s if group else time_s
        group[number] = values
    yield start_s, group
