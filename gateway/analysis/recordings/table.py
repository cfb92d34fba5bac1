"""A time column and any number of value columns: what is settled about a file, and its rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

from gateway.analysis.recordings.damage import Counts
from gateway.analysis.recordings.devices import Suspects
from gateway.analysis.recordings.energy import Metering
from gateway.analysis.recordings.headings import Heading
from gateway.analysis.recordings.layout import Layout
from gateway.analysis.recordings.order import in_time_order
from gateway.analysis.recordings.rows import Field, parse_rows
from gateway.analysis.recordings.run import Reading, Row, Run, readings, single_rows
from gateway.analysis.recordings.spans import Spans
from gateway.analysis.recordings.spool import spooling
from gateway.analysis.recordings.text import Record
from gateway.analysis.recordings.timing import Timing

if TYPE_CHECKING:
    from gateway.analysis.recordings.sifting import Block, Stretch


@dataclass(slots=True)
class Table:
    """Yields `(time_s, values)` with strictly rising times, reading the file anew each pass.

    Values are in the file's own units, but energy comes per hour: Wh as W. The fields hold every
    decision about the file, so that another way of reading its rows need make none.
    A fault deep in the file raises RecordingError when the pass reaches it.
    """

    layout: Layout
    times: Sequence[Heading]
    timing: Timing
    fields: Mapping[str, Field]
    suspects: Suspects
    parts: Sequence[Layout] = ()
    """Each device's rows, where they are to be added up."""
    kw_per: dict[str, float] = field(default_factory=dict)
    """What each power column's values are to be multiplied by."""
    meterings: dict[int, Metering] = field(default_factory=dict)
    stamped_at_end: bool = False
    spans: Spans | None = None
    assumptions: list[str] = field(default_factory=list)
    counts: Counts = field(default_factory=Counts)

    @property
    def dated(self) -> bool:
        """Whether `time_s` is Unix time, as against running seconds."""
        return self.timing.dated

    @property
    def found(self) -> Mapping[str, Heading]:
        return {name: each[0] for name, each in self.fields.items() if each}

    @property
    def notes(self) -> list[str]:
        """What the user should be told. Complete when a pass has ended."""
        return [*self.assumptions, *dict.fromkeys(self.counts.notes)]

    def without_absent(self) -> "Table":
        """With the values of `found` alone, as each absent column costs time."""
        places = [place for place, each in enumerate(self.fields.values()) if each]
        return replace(
            self,
            fields={name: each for name, each in self.fields.items() if each},
            meterings={places.index(place): each for place, each in self.meterings.items()},
        )

    def __iter__(self) -> Iterator[Reading]:
        if self.parts or self.meterings or self.stamped_at_end:
            return (row for block in self.blocks() for row in readings(*block))
        self.counts = counts = Counts()
        return self._counted(self.as_written(self.layout, counts), counts)

    def blocks(self) -> Iterator["Block"]:
        """The same rows, notes and refusals in arrays, and much sooner where rows are regular."""
        from gateway.analysis.recordings import sifting, sums  # These load numpy.

        self.counts = counts = Counts()
        absent, parts = len(self.fields) - len(self.found), self.parts or [self.layout]
        with ExitStack() as stack:
            if self.parts and self._can_sift():
                spool = stack.enter_context(spooling(self.layout.path, "sorting it by device"))
                sources = sifting.each_devices(parts, *self._reading(), spool)
            else:
                sources = [self._stretches(part) for part in parts]
            streams = [self._converted(*each, counts) for each in zip(parts, sources, strict=True)]
            is_power = [name in self.kw_per for name in self.fields]
            found = sums.summed(parts, streams, is_power, counts) if self.parts else streams[0]
            for time_s, values in found:
                counts.missing += int((values != values).sum()) - absent * len(time_s)
                yield time_s, values

    def blocks_as_written(self, layout: Layout) -> Iterator["Block"]:
        from gateway.analysis.recordings import sifting

        return sifting.in_blocks(self._in_order(layout, Counts(), self._stretches(layout)))

    def _can_sift(self) -> bool:
        from gateway.analysis.recordings import sifting

        return len(self.times) <= 2 and sifting.can_sift(self.layout)

    def _reading(self) -> tuple[Timing, list[int], list[Field]]:
        return self.timing, [each.index for each in self.times], list(self.fields.values())

    def _stretches(self, layout: Layout) -> Iterator["Stretch"]:
        from gateway.analysis.recordings import sifting

        if self._can_sift():
            return sifting.runs_and_records(layout, *self._reading())
        return iter([layout.records()])

    def as_written(self, layout: Layout, counts: Counts) -> Iterator[Reading]:
        return cast(Iterator[Reading], self._in_order(layout, counts, [layout.records()]))

    def _in_order(
        self, layout: Layout, counts: Counts, stretches: Iterable[Run | Iterator[Record]]
    ) -> Iterator[Reading | Run]:
        return self._ordered(layout, counts, self._parsed(layout, counts, stretches))

    def _parsed(
        self, layout: Layout, counts: Counts, stretches: Iterable[Run | Iterator[Record]]
    ) -> Iterator[Row | Run]:
        return parse_rows(layout, self.timing, list(self.fields.values()), counts, stretches)

    def _ordered(
        self, layout: Layout, counts: Counts, rows: Iterator[Row | Run]
    ) -> Iterator[Reading | Run]:
        clash = self.suspects.refuse_if_two_devices
        return in_time_order(layout.path, rows, self.timing, counts, clash)

    def _converted(
        self, layout: Layout, stretches: Iterator["Stretch"], counts: Counts
    ) -> Iterator["Block"]:
        from gateway.analysis.recordings.conversion import per_hour, stamped_at_start
        from gateway.analysis.recordings.sifting import in_blocks

        if self.spans and self.meterings:
            measured = self.spans.measured(
                layout.records(), lambda each: single_rows(self._parsed(layout, counts, [each]))
            )
            blocks = in_blocks(self._ordered(layout, counts, measured))
            return per_hour(blocks, self.meterings, has_lengths=True)
        blocks = in_blocks(self._in_order(layout, counts, stretches))
        blocks = stamped_at_start(blocks) if self.stamped_at_end else blocks
        return per_hour(blocks, self.meterings) if self.meterings else blocks

    def _counted(self, rows: Iterator[Reading], counts: Counts) -> Iterator[Reading]:
        absent = len(self.fields) - len(self.found)
        for row in rows:
            if None in row[1]:
                counts.missing += row[1].count(None) - absent
            yield row
