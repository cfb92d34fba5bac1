"""Passes over rows whose time is well spelt but damaged, as the rows around them show."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from statistics import median_low

from gateway.analysis.recordings.damage import Damage
from gateway.analysis.recordings.errors import shown
from gateway.analysis.recordings.run import MIN_ROWS, Row, Run

MAX_IN_A_ROW = 3
_ENOUGH_ROWS = 2 * MAX_IN_A_ROW + 3
_NEAR_STEPS = 2.5
"""Nearer than this is disorder, an overlap or a clock change, which the time line judges."""
_FAR_STEPS, _FAR_S = 100, 3600
"""At either end of a file, a shorter leap is a gap."""


class Strays:
    """Looks ahead only from a row that leaps, and so just as far in runs as in single rows."""

    def __init__(self, items: Iterator[Row | Run], damage: Damage) -> None:
        self._items, self._damage = items, damage
        self._ahead: deque[Row | Run] = deque()
        self._first_s = self._last_s = self._step_s = math.nan

    def passed_over(self) -> Iterator[Row | Run]:
        damage = self._damage
        self._start()
        yield from self._judged()
        for item in self._items:
            if isinstance(item, tuple):
                step_s = item[2] - self._last_s
                if 0 < step_s <= _NEAR_STEPS * self._step_s:
                    self._last_s, self._step_s = item[2], step_s
                    damage.rows_seen += 1
                    yield item
                    continue
            self._ahead.append(item)
            yield from self._judged()
        damage.close(damage.rows_seen)

    def _start(self) -> None:
        times = [row[2] for row in self._peek(_ENOUGH_ROWS)]
        steps = [abs(b - a) for a, b in pairwise(times) if a != b]
        self._step_s = median_low(steps or [math.inf])
        if len(times) == _ENOUGH_ROWS:
            early_s = median_low(times) - self._far_s()
            late_s = sorted(times[MAX_IN_A_ROW:])[-2] + _NEAR_STEPS * self._step_s
            count = next((n for n, each in enumerate(times) if early_s <= each <= late_s), 0)
            self._drop(count if count <= MAX_IN_A_ROW else 0)

    def _judged(self) -> Iterator[Row | Run]:
        ahead = self._ahead
        while ahead:
            item = ahead[0]
            if isinstance(item, Run):
                ahead.popleft()
                yield from self._sound_part(item)
            elif count := self._count_strays(item[2]):
                self._drop(count)
            else:
                self._keep([item[2]], 1)
                yield ahead.popleft()

    def _sound_part(self, run: Run) -> Iterator[Run]:
        """Of a run that rises, only the last rows can be strays. What is left goes back."""
        size = len(run)
        if size < MIN_ROWS:
            self._ahead.extendleft(reversed(list(run.rows())))
        elif not (run.time_s[0] > self._last_s and run.rises_within(math.inf)):
            self._ahead.extendleft([run.part(size // 2, size), run.part(0, size // 2)])
        else:
            steps = [b - a for a, b in pairwise(run.time_s[-MAX_IN_A_ROW - 2 :].tolist())]
            if max(steps) > _NEAR_STEPS * min(steps):
                self._ahead.appendleft(run.part(size - MAX_IN_A_ROW, size))
                run = run.part(0, size - MAX_IN_A_ROW)
            self._keep(run.time_s[-2:].tolist(), len(run))
            yield run

    def _count_strays(self, time_s: float) -> int:
        last_s, near_s = self._last_s, _NEAR_STEPS * self._step_s
        if not abs(time_s - last_s) > near_s:
            return 0
        times = [row[2] for row in self._peek(MAX_IN_A_ROW + 1)]
        for count, next_s in enumerate(times[1:], 1):
            margin_s = max(near_s, next_s - last_s)
            if next_s > last_s and _outside(times[:count], last_s - margin_s, next_s + margin_s):
                return count
        if len(times) > MAX_IN_A_ROW or self._damage.rows_seen < _ENOUGH_ROWS:
            return 0
        far_s = max(self._far_s(), min(last_s - self._first_s, 86400))
        return len(times) if _outside(times, last_s - near_s, last_s + far_s) else 0

    def _far_s(self) -> float:
        return max(_FAR_S, _FAR_STEPS * self._step_s)

    def _peek(self, count: int) -> list[Row]:
        ahead, rows = self._ahead, list[Row]()
        while len(rows) < count:
            item = ahead.popleft() if ahead else next(self._items, None)
            if item is None:
                break
            if not isinstance(item, Run):
                rows.append(item)
            elif len(item):
                rows.append(item.row(0))
                ahead.appendleft(item.part(1, len(item)))
        ahead.extendleft(reversed(rows))
        return rows

    def _keep(self, last_times: list[float], rows: int) -> None:
        self._damage.rows_seen += rows
        for time_s in last_times:
            if math.isnan(self._last_s):
                self._first_s = time_s
            elif time_s > self._last_s:
                self._step_s = time_s - self._last_s
            self._last_s = time_s

    def _drop(self, count: int) -> None:
        for line, text, *_ in self._peek(count):
            self._ahead.popleft()
            self._damage.rows_seen += 1
            self._damage.add(line, f"{shown(text)} is far from the times around it; correct it")


def _outside(times: list[float], low_s: float, high_s: float) -> bool:
    return not any(low_s <= each <= high_s for each in times)
