"""What is left of a damaged history, as a new one that goes on with the same stream if it can."""

import heapq
import math
import re
import sqlite3
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from gateway.store import gaps, leftovers, raised, schema, spare, wreck
from gateway.store.files import NOTHING_LEFT
from gateway.store.gaps import Run
from gateway.store.ledger import Ledger
from gateway.store.rows import KINDS, Kind
from gateway.store.sieve import Sieve

_WITH_INDEX = 1.2


def salvage_history(path: Path, target: sqlite3.Connection, room_bytes: float = math.inf) -> str:
    """Where `room_bytes` is too little for all, the oldest samples stay behind as leftovers."""
    schema.migrate(target)
    target.execute(gaps.TABLE)
    copy = spare.load(path)
    with wreck.opened(path, target, rows_change=False) as old:
        ledger = next(
            (Ledger.from_row(row) for _, row in old.rows("ledger") if _is_ledger(row)), None
        )
        newest = {kind: _newest_indexed(old, kind) for kind in KINDS}
        ledger = ledger and _reconciled(ledger, copy, newest)
        if copy and ledger and copy.ledger.stream != ledger.stream:
            copy = None
        known = ledger or (copy.ledger if copy else None)
        sieve = _sieve(old, copy)
        tables = {kind: _Table(kind, sieve, ledger) for kind in KINDS}
        count, size_bytes = old.size("samples")
        room_bytes -= _WITH_INDEX * old.size("events")[1]
        if _WITH_INDEX * size_bytes > room_bytes:
            fitting = max(0, int(count * room_bytes / (_WITH_INDEX * size_bytes or 1)))
            tables["sample"].first_kept = (known.last["sample"] if known else count) - fitting + 1
        losses = {kind: table.copy(old) for kind, table in tables.items()}
        target.executemany("INSERT INTO layouts VALUES (?, ?)", sieve.layouts.items())
        target.execute("DELETE FROM raised")
        if not old.is_whole("raised") or old.copy("raised").rows:
            events_say = f"SELECT code, ifnull(subject, ''), message FROM ({raised.FROM_EVENTS})"
            target.execute(f"INSERT OR IGNORE INTO raised {events_say}")
        # Without the ledger, only the rows themselves say which `seq` were given.
        is_sure = all(old.is_whole(f"{kind}s") and not losses[kind].rows for kind in KINDS)
        has_ledger, goes_on = bool(ledger), bool(ledger or (known and is_sure))
        known = known or Ledger.load(target)
        last = {k: max([known.last[k], *(run[1] for run in tables[k].runs)]) for k in KINDS}
        ledger = replace(known, last=last)
        if not has_ledger or (copy and copy.contradicts(ledger)):
            ledger = replace(ledger, run="", number=0)
        if goes_on or any(table.runs for table in tables.values()):
            ledger.save(target)
        if goes_on:
            target.execute("UPDATE ledger SET stream = ?", (ledger.stream,))
        ledger = Ledger.load(target)
        # What an earlier repair left in its own file is not lost for being absent from this one.
        earlier = [each.note.to_seq for each in leftovers.find(path, ledger.stream)]
        for kind, table in tables.items():
            done = max([ledger.sent[kind], *(earlier if kind == "sample" else ())])
            losses[kind] = table.note_gaps(old, target, losses[kind], done, ledger.last[kind])
    text = wreck.in_words(sample=losses["sample"], event=losses["event"])
    if (samples := tables["sample"]).left:
        span = samples.runs[0][0], samples.first_kept - 1
        leftovers.Note(ledger.stream, *span, *samples.left_ms).save(path)
        text += f"; the disk had no room to copy the oldest {samples.left} samples"
    if sieve.reduced:
        text += f"; {sieve.reduced} rows lost their layout, and kept only their main values"
    return text if goes_on or text == NOTHING_LEFT else f"{text}; a new stream began"


def _reconciled(ledger: Ledger, copy: spare.Spare | None, newest: dict[Kind, int]) -> Ledger:
    """The highest `seq` that any witness has, unless the other two agree against the ledger."""
    last = {kind: max(ledger.last[kind], newest[kind]) for kind in KINDS}
    if copy and copy.contradicts(ledger):
        ledger = copy.ledger
        last = {k: seq if seq == newest[k] else max(seq, last[k]) for k, seq in ledger.last.items()}
    return replace(ledger, last=last)


def _newest_indexed(old: wreck.Wreck, kind: Kind) -> int:
    """A lone `seq` may be a damaged one."""
    seqs = (seq for seq in old.indexed(f"{kind}s_by_time", -1) if type(seq) is int)
    highest = [*heapq.nlargest(100, seqs), 0]
    return next((seq for seq, before in pairwise(highest) if before == seq - 1), 0)


def _is_ledger(row: list[Any]) -> bool:
    return (
        bool(re.fullmatch("[0-9a-f]{32}", row[0]))
        and 0 <= row[5] <= row[3]
        and 0 <= row[6] <= row[4]
    )


def _sieve(old: wreck.Wreck, copy: spare.Spare | None) -> Sieve:
    layouts = {row[0]: row[1] for _, row in old.rows("layouts")}
    layouts |= {number: keys for keys, number in copy.layout_ids.items()} if copy else {}
    sieve = Sieve(layouts)
    # Without the copy, a page that has lost count of its layouts would pass for whole.
    sieve.may_lack_layouts = (
        not (copy and old.is_whole("layouts")) or len(sieve.layouts) < old.size("layouts")[0]
    )
    return sieve


class _Table:
    """Copies the rows of one kind, and works out from their `seq` which are lost."""

    def __init__(self, kind: Kind, sieve: Sieve, ledger: Ledger | None) -> None:
        self.first_kept, self.left, self.left_ms = 1, 0, (2**62, 0)
        self.runs: list[Run] = []
        """Of the sound rows, whether copied or left."""
        self._kind, self._sieve, self._ledger = kind, sieve, ledger

    def copy(self, old: wreck.Wreck) -> wreck.Loss:
        loss = old.copy(f"{self._kind}s", self._takes)
        self.runs = _merged(self.runs)
        return loss._replace(rows=max(0, loss.rows - self.left), kept=loss.kept + self.left)

    def note_gaps(
        self, old: wreck.Wreck, target: sqlite3.Connection, loss: wreck.Loss, done: int, last: int
    ) -> wreck.Loss:
        """Rows up to `done` may have been deleted on purpose."""
        kind, runs = self._kind, self.runs
        noted = _merged([(a, b) for _, (name, a, b) in old.rows("gaps") if name == kind and a <= b])
        first = runs[0][0] if runs else last + 1
        if (loss.rows or len(runs) > 1) and (oldest := self._oldest_indexed(old)):
            # A changed `seq` or pointer can bring up rows from before the oldest.
            while len(runs) > 1 and runs[0][1] < oldest - 1 and oldest <= runs[1][0]:
                if old.is_whole(f"{kind}s") and not _holes(runs + noted, runs[0][1], runs[1][0]):
                    break
                target.execute(f"DELETE FROM {kind}s WHERE seq <= ?", (runs.pop(0)[1],))
            first = min(runs[0][0] if runs else first, oldest)
        unsent = min(first, done + 1)
        lost = sum(
            b - a + 1 for a, b in _holes(runs + noted, unsent if self._ledger else first, last)
        )
        missing = _holes(runs, unsent, last) + [(a, min(b, unsent - 1)) for a, b in noted]
        rows = [(kind, a, b) for a, b in missing if a <= b]
        target.executemany("INSERT INTO gaps VALUES (?, ?, ?)", rows)
        if not (self._ledger or old.is_whole(f"{kind}s")):
            return loss._replace(rows=max(loss.rows, lost))
        if old.has("gaps") and not old.is_whole("gaps"):  # Earlier losses would be counted again.
            return loss
        return loss._replace(rows=lost, doubt="about ") if loss.kept or lost else loss

    def _oldest_indexed(self, old: wreck.Wreck) -> int | None:
        """A lone `seq` may be a damaged one."""
        seqs = (seq for seq in old.indexed(f"{self._kind}s_by_time", -1) if type(seq) is int)
        lowest = heapq.nsmallest(100, seqs)
        return next((seq for seq, following in pairwise(lowest) if following == seq + 1), None)

    def _takes(self, row: list[Any]) -> bool:
        seq, runs = row[0], self.runs
        is_next = bool(runs) and seq == runs[-1][1] + 1
        if seq > (self._ledger.last[self._kind] if self._ledger else 2**40) and not is_next:
            return False
        if not self._sieve.passes(self._kind, row):
            return False
        runs.append((runs.pop()[0] if is_next else seq, seq))
        if seq < self.first_kept:
            self.left += 1
            self.left_ms = min(self.left_ms[0], row[1]), max(self.left_ms[1], row[1])
        return bool(seq >= self.first_kept)


def _merged(runs: list[Run]) -> list[Run]:
    merged: list[Run] = []
    for first, last in sorted(runs):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))
    return merged


def _holes(runs: list[Run], first: int, last: int) -> list[Run]:
    around = _merged([(-1, first - 1), *runs, (last + 1, 2**63)])
    return [(before[1] + 1, after[0] - 1) for before, after in pairwise(around)]
