"""Rows that state their own interval, as `from - to` or in a column for its end."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

from gateway.analysis.recordings import stamps
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.layout import Layout
from gateway.analysis.recordings.run import Row
from gateway.analysis.recordings.text import Record
from gateway.analysis.recordings.timing import Timing, names_end

_DAY_S = 86_400
_SAMPLE_ROWS = 20


@dataclass(frozen=True, slots=True)
class Spans:
    timing: Timing
    end_of: Callable[[list[str]], str]

    def length_s(self, cells: list[str]) -> float | None:
        """None where the end is damaged."""
        with suppress(ValueError, IndexError):
            start, end = self.timing.text_of(cells), self.end_of(cells)
            if stamps.spelling_of(end) == "clock":
                length_s = (stamps.parse_clock(end)[0] - stamps.time_of_day_s(start)) % _DAY_S
            else:
                (start_s, final), (end_s, end_final) = map(self.timing.parse, (start, end))
                length_s = end_s - start_s if final == end_final else 0
            return length_s if 0 < length_s <= _DAY_S else None
        return None

    def measured(
        self, records: Iterator[Record], parse: Callable[[Iterator[Record]], Iterator[Row]]
    ) -> Iterator[Row]:
        """Each row has its length as one more value."""
        lengths_s: dict[int, float | None] = {}

        def noted() -> Iterator[Record]:
            for line, cells in records:
                lengths_s[line] = self.length_s(cells)
                yield line, cells

        for line, text, seconds, final, values in parse(noted()):
            yield line, text, seconds, final, (*values, lengths_s.pop(line))


def find_spans(layout: Layout, times: Sequence[Heading], timing: Timing) -> Spans | None:
    last = times[-1]
    if timing.counted:
        return None
    found = [Spans(timing, lambda cells: stamps.span_end(cells[last.index], timing.tight_spans))]
    for end in layout.headings:
        if end.kind in ("stamp", "clock") and names_end(end) and not names_end(last):
            found.append(Spans(timing, itemgetter(end.index)))
    rows = [cells for _, cells in islice(layout.sample(), _SAMPLE_ROWS)]
    for spans in found:
        # The end of a query is the same in every row, and so gives each another length.
        lengths = Counter(filter(None, map(spans.length_s, rows)))
        if 2 * max(lengths.values(), default=0) > max(len(rows), 2):
            return spans
    return None
