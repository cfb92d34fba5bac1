"""The API's records, and the rules between them. Each use is one transaction."""

import json
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, Self, TypeVar

from aggregator.model import KINDS, Asset, Assignment, ControlArea, Enrolment, Entry, Market, Order
from aggregator.store.database import Database

E = TypeVar("E", bound=Entry)
Member = tuple[str, float, float]
"""An asset, and from when until when."""
_DISPATCH = "dispatch"


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Registry:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    @classmethod
    @contextmanager
    def opened(cls, database: Database, writes: bool = False) -> Iterator[Self]:
        with closing(database.connect()) as db, db:
            db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield cls(db)

    def find(self, kind: type[E], ref: str) -> E | None:
        body = self._body(kind.kind, ref)
        return kind.model_validate_json(body) if body else None

    def get(self, kind: type[E], ref: str) -> E:
        if (found := self.find(kind, ref)) is None:
            raise RefusedError(404, f'there is no "{ref[:200]}" in {kind.kind}')
        return found

    def all(
        self,
        kind: type[E],
        where: Mapping[str, str] | None = None,
        limit: int = -1,
        offset: int = 0,
    ) -> list[E]:
        pairs = [each for name, value in (where or {}).items() for each in (f"$.{name}", value)]
        tests = " AND json_extract(body, ?) = ?" * (len(pairs) // 2)
        query = f"SELECT body FROM records WHERE kind = ?{tests} ORDER BY ref LIMIT ? OFFSET ?"
        rows = self.db.execute(query, (kind.kind, *pairs, limit, offset))
        return [kind.model_validate_json(body) for (body,) in rows]

    def create(self, entry: Entry) -> None:
        if self.find(type(entry), entry.ref):
            raise RefusedError(409, f'"{entry.ref}" is already in {entry.kind}')
        self.put(entry)

    def suggest(self, entry: Entry) -> bool:
        """What the pool has found by itself never replaces what a user has written."""
        query = "INSERT OR IGNORE INTO records VALUES (?, ?, ?)"
        return bool(
            self.db.execute(query, (entry.kind, entry.ref, entry.model_dump_json())).rowcount
        )

    def put(self, entry: Entry) -> None:
        for name, kind in entry.refers.items():
            if (ref := getattr(entry, name)) and not self._body(kind, ref):
                raise RefusedError(422, f'{name}: there is no "{ref}" in {kind}')
        if isinstance(entry, Order):
            self._check(entry)
        elif isinstance(entry, Market) and self.find(Market, entry.ref) not in (None, entry):
            for order in self.open_orders():
                if order.market == entry.ref:
                    raise RefusedError(409, f"the order {order.ref} is open on this market")
        self._write(entry.kind, entry.ref, entry.model_dump_json())

    def _check(self, order: Order) -> None:
        before = self.find(Order, order.ref)
        if before and (before.status == "accepted" or self.dispatch(order.ref)):
            if order not in (before, before.model_copy(update={"status": "cancelled"})):
                raise RefusedError(409, "an order that was accepted can only be cancelled")
        elif order.status == "accepted" and (
            fault := order.fault(self.get(Market, order.market), time.time())
        ):
            raise RefusedError(422, fault)

    def delete(self, kind: type[Entry], ref: str) -> None:
        self.get(kind, ref)
        if kind is Order and ref in [each.ref for each in self.open_orders()]:
            raise RefusedError(409, "it is being dispatched; cancel it first")
        for other in KINDS:
            for name in [name for name, target in other.refers.items() if target == kind.kind]:
                for user in self.all(other, {name: ref}, limit=1):
                    raise RefusedError(409, f'"{user.ref}" in {other.kind} refers to it')
        for each in (kind.kind, *[_DISPATCH] * (kind is Order)):
            self.db.execute("DELETE FROM records WHERE kind = ? AND ref = ?", (each, ref))

    def open_orders(self) -> list[Order]:
        """Those that are accepted or begun, and not yet wound up."""
        query = """SELECT o.body FROM records o LEFT JOIN records d ON d.kind = ? AND d.ref = o.ref
            WHERE o.kind = ? AND coalesce(NOT json_extract(d.body, '$.is_over'),
                json_extract(o.body, '$.status') = 'accepted') ORDER BY o.rowid"""
        rows = self.db.execute(query, (_DISPATCH, Order.kind))
        return [Order.model_validate_json(body) for (body,) in rows]

    def dispatch(self, ref: str) -> dict[str, Any]:
        found: dict[str, Any] = json.loads(self._body(_DISPATCH, ref) or "{}")
        return found

    def note_dispatch(self, ref: str, body: str) -> None:
        self._write(_DISPATCH, ref, body)

    def members(self, entry: Entry) -> list[Member]:
        if isinstance(entry, ControlArea):
            return [(a.asset, *a.span_s) for a in self.all(Assignment, {"control_area": entry.ref})]
        if not isinstance(entry, Market):
            return [(entry.ref, 0.0, 1e12)]
        if entry.all_assets:
            return [(asset.ref, 0.0, 1e12) for asset in self.all(Asset) if ":" not in asset.ref]
        return [(each.asset, *each.span_s) for each in self.all(Enrolment, {"market": entry.ref})]

    def _body(self, kind: str, ref: str) -> str | None:
        query = "SELECT body FROM records WHERE kind = ? AND ref = ?"
        row = self.db.execute(query, (kind, ref)).fetchone()
        return row[0] if row else None

    def _write(self, kind: str, ref: str, body: str) -> None:
        query = (
            "INSERT INTO records VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body"
        )
        self.db.execute(query, (kind, ref, body))
