"""The API's records, and the rules between them. Each use is one transaction."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from sqlalchemy import Connection, bindparam, func, select

from aggregator.model import KINDS, Asset, Assignment, ControlArea, Enrolment, Entry, Market, Order
from aggregator.store.database import Database
from aggregator.store.dialects.dialect import Dialect
from aggregator.store.tables import records

E = TypeVar("E", bound=Entry)
Member = tuple[str, float, float]
"""An asset, and from when until when."""
_DISPATCH = "dispatch"
_IS_NAMED = records.c.kind == bindparam("kind"), records.c.ref == bindparam("ref")
_DISPATCHES = records.alias()
_BODY = select(records.c.body).where(*_IS_NAMED)


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Registry:
    def __init__(self, db: Connection, dialect: Dialect) -> None:
        self.db, self._dialect = db, dialect
        self._refs: dict[str, set[str]] = {}

    @classmethod
    @contextmanager
    def opened(cls, database: Database, writes: bool = False) -> Iterator[Self]:
        with database.dialect.transaction("write" if writes else "read") as db:
            yield cls(db, database.dialect)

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
        limit: int | None = None,
        offset: int = 0,
        by_age: bool = False,
    ) -> list[E]:
        body = self._dialect.json(records.c.body)
        tests = [body[name].as_string() == value for name, value in (where or {}).items()]
        query = select(records.c.body).where(records.c.kind == kind.kind, *tests)
        query = query.order_by(records.c.id if by_age else records.c.ref)
        found = self.db.scalars(query.limit(limit).offset(offset))
        return [kind.model_validate_json(each) for each in found]

    def create(self, entry: Entry) -> None:
        if self.find(type(entry), entry.ref):
            raise RefusedError(409, f'"{entry.ref}" is already in {entry.kind}')
        self.put(entry)

    def suggest(self, entry: Entry) -> bool:
        """What the pool has found by itself never replaces what a user has written."""
        if entry.kind not in self._refs:  # After a restart, it finds a whole fleet again at once.
            query = select(records.c.ref).where(records.c.kind == entry.kind)
            self._refs[entry.kind] = set(self.db.scalars(query))
        if entry.ref in self._refs[entry.kind]:
            return False
        row = entry.kind, entry.ref, entry.model_dump_json()
        return bool(self._dialect.insert(self.db, records, [row], first=1))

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
            market, now_s = self.get(Market, before.market), time.time()
            if fault := order.change_fault(before, market):
                raise RefusedError(409, fault)
            if order != before and order.status == "accepted":
                if before.end_s <= now_s + 1:
                    raise RefusedError(409, "it is over, and can no longer be changed")
                if fault := order.fault(market, now_s):
                    raise RefusedError(422, fault)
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
        self._refs.clear()
        for each in (kind.kind, *[_DISPATCH] * (kind is Order)):
            self.db.execute(records.delete().where(*_IS_NAMED), {"kind": each, "ref": ref})

    def open_orders(self) -> list[Order]:
        """Those that are accepted or begun, and not yet wound up."""
        order, dispatch, read = records, _DISPATCHES, self._dialect.json
        is_open = func.coalesce(
            ~read(dispatch.c.body)["is_over"].as_boolean(),
            read(order.c.body)["status"].as_string() == "accepted",
        )
        query = (
            select(order.c.body)
            .outerjoin(dispatch, (dispatch.c.kind == _DISPATCH) & (dispatch.c.ref == order.c.ref))
            .where(order.c.kind == Order.kind, is_open)
        )
        found = self.db.scalars(query.order_by(order.c.id))
        return [Order.model_validate_json(body) for body in found]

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
        if "\0" in ref:  # PostgreSQL would refuse even to look for it.
            return None
        body: str | None = self.db.scalar(_BODY, {"kind": kind, "ref": ref})
        return body

    def _write(self, kind: str, ref: str, body: str) -> None:
        self._dialect.insert(self.db, records, [(kind, ref, body)], key=["kind", "ref"], first=1)
