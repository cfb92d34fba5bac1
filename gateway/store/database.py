"""An open database, as its one writer uses it. Every call blocks, and is one transaction."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from gateway.config.store import StoreSettings
from gateway.store import retention, schema
from gateway.store.files import CorruptError
from gateway.store.ledger import Ledger
from gateway.store.pending import Entry
from gateway.store.rows import Kind, Unpacker, select, to_json


@dataclass(frozen=True, slots=True)
class Batch:
    """Consecutive committed rows from the outbox, each as JSON."""

    stream: str
    kind: Kind
    last_seq: int
    records: list[str]


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection = schema.connect(path)
        try:
            self.ledger = Ledger.load(self._connection)
            self.size_bytes = retention.used_bytes(self._connection)
            self._layout_ids = self._stored_layouts()
            self._inode = path.stat().st_ino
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

    def prune(self, settings: StoreSettings, *, outbox: bool) -> bool:
        """Takes one step of retention, if one is due."""
        step = retention.next_step(self._connection, self.ledger, settings)
        if step is None:
            return False
        kind, through = step
        ledger = self.ledger.with_sent({kind: through})
        if outbox:
            unsent = ledger.sent[kind] - self.ledger.sent[kind]
            ledger = replace(ledger, dropped=ledger.dropped + unsent)
        with self._connection:
            self._connection.execute(f"DELETE FROM {kind}s WHERE seq <= ?", (through,))
            ledger.save(self._connection)
            size_bytes = retention.used_bytes(self._connection)
        self.ledger, self.size_bytes = ledger, size_bytes
        return True

    def read(self, kind: Kind, after_seq: int, max_bytes: int) -> Batch:
        """As many rows as fit, but never fewer than one where there is one."""
        records: list[str] = []
        last_seq = self.ledger.last[kind]
        query = f"{select(kind)} WHERE seq > ? ORDER BY seq"
        with closing(self._connection.execute(query, (after_seq,))) as rows:
            for row in rows:
                try:
                    text = to_json(self._unpacker.record(row))
                except (ValueError, TypeError) as error:
                    raise CorruptError(f"row {row[0]} is damaged") from error
                max_bytes -= len(text) + 1
                if max_bytes < 0 and records:
                    break
                records.append(text)
                last_seq = row[0]
        return Batch(self.ledger.stream, kind, last_seq, records)

    def close(self) -> None:
        self._connection.close()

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
