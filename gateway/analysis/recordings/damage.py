"""What a pass over a file met, and how much of it may be unreadable."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.headings import Heading

FEW_ROWS, FEW_PCT = 10, 5
MAX_NAMED = 10
_BURST_ROWS = 100


@dataclass(slots=True)
class Counts:
    """Complete when the pass has ended."""

    rows: int = 0
    duplicates: int = 0
    """Rows dropped because another has the same time."""
    missing: int = 0
    """Blank, NaN and unreadable values, in the rows given and the columns found."""
    skipped: int = 0
    """Comments, footers and repeated headers after the first reading."""
    unreadable: int = 0
    """Rows whose time, or one of whose numbers, is damaged."""
    gaps: int = 0
    gap_s: float = 0.0
    """Time in which no reading stands. Only a frequency recording counts gaps."""
    notes: list[str] = field(default_factory=list)
    """What the user should be told of, each with the file's name."""


class Damage:
    """A few unreadable rows are counted and named. Many mean that the file is misunderstood."""

    def __init__(self, path: Path, counts: Counts) -> None:
        self._path, self.counts = path, counts
        self.rows_seen = 0
        self._named: list[tuple[int, str]] = []
        self._rows = self._last_line = 0
        self._words: Counter[Heading] = Counter()
        self._first_word: dict[Heading, tuple[int, str]] = {}

    def add(self, line: int, cause: str) -> None:
        if line == self._last_line:
            return
        self._rows, self._last_line = self._rows + 1, line
        self.counts.unreadable += 1
        if len(self._named) < MAX_NAMED:
            self._named.append((line, cause))
        if self._rows > _BURST_ROWS + self.rows_seen * FEW_PCT / 100:
            self._refuse()

    def add_word(self, line: int, heading: Heading, cell: str) -> None:
        """A cell with no digit cannot be a misread number, so there may be any number of them."""
        self._words[heading] += 1
        self._first_word.setdefault(heading, (line, cell))

    def close(self, readings: int) -> None:
        if self._rows > min(max(FEW_ROWS, self.rows_seen * FEW_PCT / 100), self.rows_seen / 3):
            self._refuse()
        for heading, (line, cell) in self._first_word.items():
            if self._words[heading] >= readings:
                cause = f"{heading} holds words such as {shown(cell)}, and no number"
                raise refusal(self._path, line, f"{cause}; choose another column")
            self.counts.notes.append(
                f"{self._path}, line {line}: words such as {shown(cell)} in {heading} are taken "
                f"as missing values ({self._words[heading]} in all)"
            )
        if self._named:
            lines = ", ".join(f"line {line}" for line, _ in self._named)
            self.counts.notes.append(
                f"{self._path}: {self._rows} unreadable row{'s' * (self._rows > 1)} passed over: "
                f"{lines}{', ...' * (self._rows > MAX_NAMED)}. The first: {self._named[0][1]}"
            )

    def _refuse(self) -> None:
        line, cause = self._named[0]
        many = f"{self._rows} of {self.rows_seen} rows are unreadable, too many to pass over"
        raise refusal(self._path, line, f"{cause} ({many})")
