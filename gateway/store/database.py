"""An open database, as its one writer uses it. Every call blocks, and is one transaction."""

import os
import uuid
from bisect import bisect
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from gateway.config.store import StoreSettings
from gateway.store import files, gaps, leftovers, repair, retention, schema, spare
from gateway.store.files import PAGE_BYTES
from gateway.store.ledger import Ledger
from gateway.store.pending import Entry
from gateway.store.room import Room, give_back_free_pages
from gateway.store.rows import Kind, Unpacker, select

_LOG_PAGES, _TIGHT_LOG_PAGES = 4000, 64
_RING_ROWS = 60


@dataclass(frozen=True, slots=True)
class Batch:
    """Committed rows from the outbox, in order, each as JSON."""

    stream: str
    kind: Kind
    last_seq: int
    records: list[str]


class Database:
    def __init__(self, path: Path, *, in_place: bool = False) -> None:
        self.is_full = False
        """The disk lets it grow no further."""
        self._path, self._room, self._spare = path, Room(path.parent), spare.load(path)
        self._handle: int | None = None
        self._connection = schema.connect(path, in_place=in_place)
        try:
            self.ledger = Ledger.load(self._connection)
            self.size_bytes = retention.used_bytes(self._connection)
            self._layout_ids = self._stored_layouts()
            self._inode = path.stat().st_ino
            gaps.check_ends(self._connection, self.ledger)
            self._check_against_spare()
            self._leftovers = leftovers.find(path, self.ledger.stream)
            self._size_log()
        except BaseException:
            self._connection.close()
            raise
        self._unpacker = Unpacker(self._connection)

    def commit(self, entries: Sequence[Entry], sent: dict[Kind, int]) -> None:
        ledger = self.ledger.with_sent(sent)
        if not entries and ledger == self.ledger:
            return
        # SQLite would go on writing to a deleted file, and report success.
        if self._path.stat().st_ino != self._inode:
            raise OSError("the file was replaced")
        last, layout_ids = dict(ledger.last), dict(self._layout_ids)
        with self._connection:
            for entry in entries:
                last[entry.kind] += 1
                self._insert(entry, last, layout_ids)
            if entries:
                lost = ledger.lost + sum(entry.missed for entry in entries)
                newest = entries[-1]
                ledger = replace(ledger, run=newest.run, number=newest.number, last=last, lost=lost)
            ledger.save(self._connection)
            size_bytes = retention.used_bytes(self._connection)
        self.ledger, self._layout_ids, self.size_bytes = ledger, layout_ids, size_bytes
        self._keep_spare()

    def room_for(self, entries: Sequence[Entry], sent: dict[Kind, int], *, outbox: bool) -> int:
        """How many of them the disk takes. On a full one, they replace the oldest sent rows."""
        room, needs = self._room, [*accumulate(entry.stored_bytes for entry in entries)]
        self.is_full = room.for_history < room.wanted // (8 if self.is_full else 16)
        if self._size_log():
            self.empty_log()
        # Pages that are free already may be holes, whose use would eat into the room for orders.
        holes = retention.free_bytes(self._connection) if room.is_short else 0
        while True:
            free = retention.free_bytes(self._connection) - holes
            # A few rows always fit, or a new database could never take and send any.
            fitting = bisect(
                needs, max(free + max(0, room.for_history), room.wanted // 16 - self.size_bytes)
            )
            self.is_full |= fitting < len(entries)
            if fitting == len(entries):
                return fitting
            if not self._drop(
                _RING_ROWS, self.ledger.with_sent(sent).sent if outbox else None, outbox
            ):
                return fitting

    def give_room(self, sent: dict[Kind, int], *, unsent: bool, outbox: bool) -> None:
        """Drops the oldest rows, and hands their space to the disk, until orders have enough."""
        # Closing any handle of the file would drop SQLite's locks, so this one stays open.
        self._handle = self._handle or os.open(self._path, os.O_RDWR)
        limit = None if unsent or not outbox else self.ledger.with_sent(sent).sent
        # A snapshot of the file system would keep the space, however much was dropped.
        end_bytes = self.size_bytes - 8 * self._room.wanted
        room, handle = self._room, self._handle
        borrowing = partial(room.borrowing, may_retry=files.is_rolled_back, to_the_last=True)
        while borrowing(self.empty_log) and give_back_free_pages(handle):
            room.fill()  # At once, before another program takes it.
            if room.fits_an_order if unsent else not room.is_short:
                return
            drop = partial(self._drop, retention.STEP_ROWS, limit, outbox)
            if self.size_bytes < end_bytes or not borrowing(drop):
                return

    def needs(self, aside: Path, sent: dict[Kind, int]) -> bool:
        """Whether a file that a repair has set aside may hold rows that are still to be sent."""
        done = self.ledger.with_sent(sent).sent["sample"]
        is_sent = any(each.path == aside and each.note.to_seq <= done for each in self._leftovers)
        return not (is_sent or repair.is_copied(aside))

    def empty_log(self) -> bool:
        """The log keeps its space, and is written anew from its start."""
        return not self._connection.execute("PRAGMA wal_checkpoint(RESTART)").fetchone()[0]

    def prune(self, settings: StoreSettings, *, outbox: bool) -> bool:
        """Takes one step of retention, if one is due."""
        left = (each.note.from_seq for each in self._leftovers if each.path.exists())
        step = retention.next_step(self._connection, self.ledger, settings, next(left, None))
        if step:
            self._delete(*step, outbox)
        return bool(step)

    def _drop(self, rows: int, limit: dict[Kind, int] | None, outbox: bool) -> bool:
        if step := retention.oldest(self._connection, rows, limit or self.ledger.last):
            self.ledger = self.ledger.with_sent({step[0]: step[1]} if limit else {})
            self._delete(*step, outbox)
        return bool(step)

    def _delete(self, kind: Kind, through: int, outbox: bool) -> None:
        ledger = self.ledger.with_sent({kind: through})
        if outbox:
            unsent = ledger.sent[kind] - self.ledger.sent[kind]
            ledger = replace(ledger, dropped=ledger.dropped + unsent)
        with self._connection:
            self._connection.execute(f"DELETE FROM {kind}s WHERE seq <= ?", (through,))
            ledger.save(self._connection)
            size_bytes = retention.used_bytes(self._connection)
        self.ledger, self.size_bytes = ledger, size_bytes
        self._keep_spare(is_due=self._spare is not None and through > self._spare.ledger.last[kind])

    def read(self, kind: Kind, after_seq: int, max_bytes: int) -> Batch:
        """As many rows as fit, but never fewer than one where there is one."""
        with closing(self._after(kind, after_seq)) as rows:
            records, last_seq = self._unpacker.texts(rows, max_bytes)
        return Batch(self.ledger.stream, kind, last_seq or self.ledger.last[kind], records)

    def _after(self, kind: Kind, seq: int) -> Generator[Sequence[Any], None, None]:
        """Raises at a row that is missing, unless it was sent or is known to be lost."""
        db, has_begun = self._connection, False
        for each in self._leftovers if kind == "sample" else ():
            if (seq := max(seq, self.ledger.sent[kind])) >= each.note.to_seq:
                continue
            if each.path.exists():
                for row in each.after(db, seq):
                    has_begun = True
                    yield row
            elif has_begun:
                return
            else:
                self.ledger = self.ledger.with_sent({kind: seq})
                self._delete(kind, each.note.to_seq, outbox=True)
            seq = each.note.to_seq
        if seq < self.ledger.sent[kind]:
            seq = max(seq, min(self.ledger.sent[kind], (gaps.first_seq(db, kind) or 2**62) - 1))
        with closing(db.execute(f"{select(kind)} WHERE seq > ? ORDER BY seq", (seq,))) as rows:
            yield from gaps.without_gaps(db, kind, rows, seq, self.ledger.last[kind])

    def close(self, *, has_failed: bool = False) -> None:
        try:
            self._connection.close()
            if not has_failed:
                spare.save(self._path, spare.Spare(self.ledger, self._layout_ids, is_final=True))
        finally:
            if self._handle:
                os.close(self._handle)
                self._handle = None

    def _size_log(self) -> bool:
        """The room for orders must suffice to empty it. Returns whether the disk is nearly full."""
        room = self._room
        is_tight = room.for_history < room.wanted
        pages = min(_LOG_PAGES, int(room.wanted * 0.55 / PAGE_BYTES))
        pages = min(pages, _TIGHT_LOG_PAGES) if is_tight else pages
        self._connection.execute(f"PRAGMA wal_autocheckpoint = {pages}")
        self._connection.execute(f"PRAGMA journal_size_limit = {2 * pages * PAGE_BYTES}")
        return is_tight

    def _check_against_spare(self) -> None:
        """A file that has gone back in time, such as a restored one, would give a `seq` twice."""
        if self._spare:
            self._spare.check(self._connection)
        known, ledger = self._spare and self._spare.ledger, self.ledger
        if known and known.stream != ledger.stream:
            spare.discard(self._path)
            self._spare = None
        elif known and any(known.last[kind] > seq for kind, seq in ledger.last.items()):
            self.ledger = replace(ledger, stream=uuid.uuid4().hex)
            with self._connection:
                self._connection.execute("UPDATE ledger SET stream = ?", (self.ledger.stream,))
        self._keep_spare()

    def _keep_spare(self, is_due: bool = False) -> None:
        now = spare.Spare(self.ledger, self._layout_ids)
        if is_due or not (self._spare and self._spare.stands_for(now)):
            if spare.save(self._path, now):
                self._spare = now
            elif self._spare and self._spare.is_final:  # It would contradict a sound ledger.
                spare.discard(self._path)
                self._spare = now if spare.save(self._path, now) else None

    def _stored_layouts(self) -> dict[str, int]:
        return dict(self._connection.execute("SELECT keys, id FROM layouts").fetchall())

    def _insert(self, entry: Entry, last: dict[Kind, int], layout_ids: dict[str, int]) -> None:
        row, execute = entry.row, self._connection.execute
        if row.layout not in layout_ids:
            added = execute("INSERT INTO layouts (keys) VALUES (?)", (row.layout,))
            layout_ids[row.layout] = added.lastrowid or 0
        values = [last[entry.kind], row.time_ms, *row.columns, layout_ids[row.layout], row.rest]
        if entry.kind == "event":
            values.append(last["sample"])
        execute(f"INSERT INTO {entry.kind}s VALUES ({', '.join('?' * len(values))})", values)
