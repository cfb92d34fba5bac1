"""An order's commands, from when they are decided until they are answered.

Invariants:
- A command is part of the order's record, and `deliver` is called only once that is saved.
- It is sent again unchanged, which a gateway answers as it did the first time, with no effect.
- A command that is no longer wanted is dropped here, so that it never follows its own cancel.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from aggregator.jobs.record import Command, Dispatch
from aggregator.link.broker_link import ANSWER_S, Link, Sent
from gateway.flexframe.commands import Ack

SILENT_S = ANSWER_S + 1
_NOT_TAKEN = ("busy", "too many commands", "it cannot be stored")
"""A gateway does not remember these answers. Earlier releases give them without a code."""


class _Attempt(NamedTuple):
    sent: Sent
    first_at: float
    last_at: float


class Outbox:
    def __init__(self, record: Dispatch) -> None:
        self._record = record
        self._ids = {each.id for each in record.outbox}
        self._attempts: dict[str, _Attempt] = {}

    def add(self, command: Command) -> None:
        self._record.outbox.append(command)
        self._ids.add(command.id)

    def drop(self, ids: Collection[str]) -> None:
        if dropped := self._ids.intersection(ids):
            self._ids -= dropped
            self._record.outbox = [each for each in self._record.outbox if each.id not in dropped]
        for each in dropped:
            self._attempts.pop(each, None)

    def answers(self) -> list[tuple[Command, Ack]]:
        """Those that have come since the last call."""
        found = [
            (command, ack)
            for command in self._record.outbox
            if (attempt := self._attempts.get(command.id)) and (ack := attempt.sent.ack)
            if not (ack.reason or "").startswith(_NOT_TAKEN)
        ]
        self.drop({command.id for command, _ in found})
        return found

    def silent(self, now: float) -> dict[str, str]:
        """The sites that have left a command waiting for too long, and their excuse."""
        return {
            sent.site: (sent.ack and sent.ack.reason) or sent.broker_refusal or "no answer"
            for sent, first_at, _ in self._attempts.values()
            if now - first_at >= SILENT_S or sent.broker_refusal
        }

    def due(self, now: float, online: Collection[str]) -> list[Command]:
        return [
            each
            for each in self._record.outbox
            if each.site in online
            if each.id not in self._attempts or now - self._attempts[each.id].last_at >= ANSWER_S
        ]

    def send(self, link: Link, command: Command, now: float) -> None:
        sent = link.send(command.site, command.kind, command_id=command.id, **command.fields)
        before = self._attempts.get(command.id)
        self._attempts[command.id] = _Attempt(sent, before.first_at if before else now, now)


def deliver(link: Link, outboxes: Iterable[Outbox], now: float, online: Collection[str]) -> None:
    due = [(box, command) for box in outboxes for command in box.due(now, online)]
    for box, command in sorted(due, key=lambda each: each[1].rank):
        box.send(link, command, now)
