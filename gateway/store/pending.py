"""Records that wait for a commit: each taken once, in order, within a bound on memory."""

from collections import Counter
from dataclasses import dataclass, replace

from gateway.store.ledger import Ledger
from gateway.store.rows import Kind, Row

LIMIT_BYTES = 16_000_000


@dataclass(frozen=True, slots=True)
class Entry:
    run: str
    number: int
    kind: Kind
    row: Row
    missed: int = 0
    """How many numbers were skipped just before this one."""

    @property
    def stored_bytes(self) -> int:
        """Generously, since a page is seldom filled to its end."""
        return (self.size_bytes - 380) * 3 // 2

    @property
    def size_bytes(self) -> int:
        texts = sum(len(value) for value in self.row.columns if isinstance(value, str))
        return 450 + len(self.row.rest) + texts  # roughly, with the objects around the text


class Pending:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.counts: Counter[Kind] = Counter()
        self._bytes = 0
        self._missed = 0
        self._refused = 0
        self._newest: tuple[str, int] | None = None
        self._last_seq: dict[Kind, int] | None = None

    @property
    def lost(self) -> int:
        """Losses that no commit has counted yet."""
        return self._missed + self._refused

    def has_taken(self, run: str, number: int) -> bool:
        return self._newest is not None and run == self._newest[0] and number <= self._newest[1]

    def refuse(self) -> None:
        """Counts a record until the next one that is taken shows the gap."""
        self._refused += 1

    def take(self, entry: Entry) -> int | None:
        """The `seq` that it will get, if known. When full it is the newest that is refused,
        so that no `seq` already promised changes."""
        if self.has_taken(entry.run, entry.number):
            return None
        if self._bytes + entry.size_bytes > LIMIT_BYTES:
            self.refuse()
            return None
        if self._newest is not None:
            previous = self._newest[1] if entry.run == self._newest[0] else 0
            entry = replace(entry, missed=max(0, entry.number - previous - 1))
        self.entries.append(entry)
        self.counts[entry.kind] += 1
        self._newest = entry.run, entry.number
        self._bytes += entry.size_bytes
        self._missed += entry.missed
        self._refused = 0
        if self._last_seq is None:
            return None
        self._last_seq[entry.kind] += 1
        return self._last_seq[entry.kind]

    def committed(self, count: int) -> None:
        self._bytes -= sum(entry.size_bytes for entry in self.entries[:count])
        self._missed -= sum(entry.missed for entry in self.entries[:count])
        self.counts.subtract(entry.kind for entry in self.entries[:count])
        del self.entries[:count]

    def follow(self, ledger: Ledger, newest: tuple[str, int] | None) -> None:
        """Continues from a database just opened, leaving out what is stored up to `newest`."""
        waiting, refused = self.entries, self._refused
        self.entries, self._bytes, self._missed = [], 0, 0
        self.counts.clear()
        self._newest, self._last_seq = newest, dict(ledger.last)
        for entry in waiting:
            self.take(entry)
        self._refused = refused
