"""The database as the service process sees it: add records, and take them from the outbox."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from gateway.config.store import StoreSettings
from gateway.flexframe.records import Alarm
from gateway.local_api.replies import StoreStatus
from gateway.store.database import Batch, Database
from gateway.store.files import database_path
from gateway.store.ledger import Ledger
from gateway.store.pending import Entry, Pending
from gateway.store.rows import Kind, pack
from gateway.store.unstored import Unstored
from gateway.store.worker import Worker

LOSS_ALARM_S = 3600.0
"""A loss is over in a moment. Its alarm stays this long, so that somebody sees it."""
_COMMIT_ROWS = 5000
_EARLY_COMMITS_A_MINUTE = 6
_PAUSE_S = 0.05
_OPEN_S = 5.0


class Recorder:
    def __init__(self, state_dir: Path, settings: StoreSettings, *, outbox: bool) -> None:
        self._state_dir, self._settings = state_dir, settings
        self._outbox = outbox
        self._worker = Worker(database_path(state_dir))
        self._pending = Pending()
        self._unstored: Unstored | None = None
        self._is_held_up = False
        self._run: str | None = None
        self._stored: tuple[str, int] | None = None
        self._ledger: Ledger | None = None
        self._followed: Database | None = None
        self._size_bytes = 0
        self._shortage: str | None = None
        self._lost_at = self._dropped_at = -math.inf
        self._early_commits = deque([-math.inf], _EARLY_COMMITS_A_MINUTE)
        self._writing = asyncio.Lock()
        self._hurry = asyncio.Event()
        self._committed = asyncio.Event()
        self._closed = False

    def change_to(self, settings: StoreSettings, *, outbox: bool) -> None:
        self._settings, self._outbox = settings, outbox

    def add(self, run: str, number: int, kind: Kind, record: Mapping[str, Any]) -> int | None:
        """The `seq` it is expected to get. None for a repeat, a loss, or with no database yet."""
        self._run = run
        if self._pending.has_taken(run, number):
            return None
        lost, seq = self._pending.lost, None
        try:
            row = pack(kind, record)
        except Exception:
            self._pending.refuse()
        else:
            seq = self._pending.take(Entry(run, number, kind, row))
        if self._pending.lost > lost:
            self._lost_at = monotonic()
        if kind == "event":
            self._commit_early()
        return seq

    @property
    def stored(self) -> int:
        """The highest number that is on disk, of the run last given to `add`."""
        return self._stored[1] if self._stored and self._stored[0] == self._run else 0

    @property
    def sent_seq(self) -> int:
        """The newest sample that has left the outbox."""
        return self._ledger.sent["sample"] if self._ledger else 0

    async def open(self) -> None:
        """A repair can take minutes, for which orders and the uplink must not wait."""
        self._opening = asyncio.create_task(self._write())
        await asyncio.wait([self._opening], timeout=_OPEN_S)

    def make_room(self, is_urgent: bool) -> None:
        """Blocks. It is for the thread that stores orders."""
        self._worker.make_room(is_urgent, outbox=self._outbox)

    async def run(self) -> None:
        due = monotonic() + self._settings.commit_s
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(due - monotonic()):
                    await self._hurry.wait()
            self._hurry.clear()
            due = monotonic() + self._settings.commit_s
            # A commit goes on in its thread regardless, so its outcome must not be missed.
            if await asyncio.shield(self._write()):
                due = min(due, monotonic() + _PAUSE_S)

    async def close(self) -> None:
        for _ in range(2):  # the first may only find that the file must be opened anew
            while await self._write(prune=False):
                pass
        async with self._writing:
            if not self._closed:
                self._closed = True
                await self._note_unstored(is_held_up=True)
                await self._worker.close()

    async def unsent(self, kind: Kind, max_bytes: int) -> Batch:
        """The oldest rows in the outbox, once there are any. They stay until acknowledged."""
        while True:
            committed = self._committed
            if self._ledger and self._count_unsent(kind) and not self._closed:
                batch = await self._read(self._ledger, kind, max_bytes)
                if batch and batch.records:
                    return batch
                if batch:  # Its rows were lost to damage.
                    self.acknowledge(batch)
            await committed.wait()

    def acknowledge(self, batch: Batch) -> None:
        """Saved with the next commit; after a crash before it, the batch is sent again."""
        if self._ledger and self._ledger.stream == batch.stream:
            self._ledger = self._ledger.with_sent({batch.kind: batch.last_seq})

    @property
    def alarms(self) -> list[Alarm]:
        status, since = self.status(), monotonic() - LOSS_ALARM_S
        messages = {}
        if self._shortage and not self._worker.fault:
            messages["store_unwritable"] = f"the disk is full, so {self._shortage}; make room"
        if self._lost_at > since:
            messages["store_overflow"] = (
                f"{status['lost']} records in all were lost before they could be stored; "
                "check the disk and the log"
            )
        if self._dropped_at > since:
            messages["store_dropped"] = (
                f"{status['dropped']} unsent records in all were deleted, for age or for room; "
                "restore the uplink, free the disk, or raise retention_days or max_size_mb"
            )
        alarms = [Alarm(code=code, message=message) for code, message in messages.items()]
        alarms += self._worker.damage
        return [fault, *alarms] if (fault := self._worker.fault) else alarms

    def status(self) -> StoreStatus:
        ledger, pending = self._ledger, self._pending
        waiting = pending.counts if self._is_held_up and self._outbox else Counter()
        lost = pending.lost + (self._unstored.lost if self._unstored else 0)
        return {
            "stream": ledger.stream if ledger else None,
            "unsent_samples": self._count_unsent("sample") + waiting["sample"],
            "unsent_events": self._count_unsent("event") + waiting["event"],
            "pending": len(pending.entries),
            "dropped": ledger.dropped if ledger else 0,
            "lost": (ledger.lost if ledger else 0) + lost,
            "size_mb": round(self._size_bytes / 1e6, 2),
        }

    def _count_unsent(self, kind: Kind) -> int:
        ledger = self._ledger
        return ledger.last[kind] - ledger.sent[kind] if ledger and self._outbox else 0

    async def _read(self, ledger: Ledger, kind: Kind, max_bytes: int) -> Batch | None:
        batch = await self._worker.call(lambda db: db.read(kind, ledger.sent[kind], max_bytes))
        return batch if batch and batch.stream == ledger.stream else None

    def _commit_early(self) -> None:
        """Bounded, so that a flapping alarm cannot wear the disk out."""
        early = self._early_commits
        spare = len(early) < _EARLY_COMMITS_A_MINUTE or monotonic() - early[0] > 60
        if spare and not self._hurry.is_set():
            early.append(monotonic())
            self._hurry.set()

    async def _write(self, *, prune: bool = True) -> bool:
        """One commit and one step of retention. True if more of either is waiting."""
        async with self._writing:
            if self._closed:
                return False
            is_more = await self._commit(prune)
            if await self._worker.make_way(
                self._sent, outbox=self._outbox, is_held_up=is_more is None
            ):
                is_more = await self._commit(prune)
            await self._note_unstored(is_held_up=is_more is None)
            return bool(is_more)

    @property
    def _sent(self) -> dict[Kind, int]:
        return self._ledger.sent if self._ledger else {}

    async def _commit(self, prune: bool) -> bool | None:
        """None if the disk did not take it all."""
        is_open = self._worker.database is not None and self._worker.database is self._followed
        if not (is_open or await self._reopen()):
            return None
        entries, sent = self._pending.entries[:_COMMIT_ROWS], self._sent
        waiting = len(entries)

        def commit(database: Database) -> Database:
            del entries[database.room_for(entries, sent, outbox=self._outbox) :]
            database.commit(entries, sent)
            return database

        if not (database := await self._worker.call(commit)):
            return None
        self._pending.committed(len(entries))
        self._take_over(database)
        self._shortage = "new records replace the oldest" if database.is_full else None
        if len(entries) < waiting:
            self._shortage = "new records wait in memory"
        elif self._shortage and self._outbox:
            self._shortage += " that were sent"
        pruned = prune and await self._worker.call(
            lambda db: db.prune(self._settings, outbox=self._outbox)
        )
        if pruned:
            self._take_over(database)
        if waiting and pruned is not None:
            self._worker.fault = None
        if pruned or len(entries) == _COMMIT_ROWS:
            return True
        return None if len(entries) < waiting else False

    async def _note_unstored(self, *, is_held_up: bool) -> None:
        self._is_held_up, unstored = is_held_up, self._unstored
        if self._run is None:
            return
        if not unstored or unstored.run != self._run:
            unstored = await asyncio.to_thread(Unstored, self._state_dir, self._run)
            self._unstored = unstored
            if unstored.is_newly_lost:
                self._lost_at = monotonic()
        count = len(self._pending.entries) + self._pending.lost if is_held_up else 0
        if unstored.differs(count):
            await asyncio.to_thread(unstored.note, count)

    async def _reopen(self) -> bool:
        if not (database := await self._worker.open()):
            return False
        ledger, lost, self._followed = database.ledger, self._pending.lost, database
        if ledger.run:
            newest: tuple[str, int] | None = ledger.run, ledger.number
        else:
            # What a database's predecessor holds is no gap in the numbers.
            newest = self._stored or (None if self._worker.damage else ("", 0))
        self._pending.follow(ledger, newest)
        if self._pending.lost > lost:
            self._lost_at = monotonic()
        self._take_over(database)
        return True

    def _take_over(self, database: Database) -> None:
        ledger, before = database.ledger, self._ledger
        if before and before.stream == ledger.stream:
            ledger = ledger.with_sent(before.sent)
            if ledger.dropped > before.dropped:
                self._dropped_at = monotonic()
        if ledger.run:
            self._stored = ledger.run, ledger.number
        self._ledger, self._size_bytes = ledger, database.size_bytes
        self._committed.set()
        self._committed = asyncio.Event()
