"""A command's line in the log."""

import structlog

from gateway.control.book.order import Order, Source
from gateway.flexframe.commands import Ack

log = structlog.get_logger()


def log_answer(ack: Ack, changed: list[Order], source: Source, peer: str | None = None) -> None:
    facts = {"peer": peer, "type": changed[-1].type if changed else None}
    known = {name: fact for name, fact in facts.items() if fact}
    if source != "modbus":  # A PLC writes in every cycle, so its server logs less.
        log.info("command", source=source, **known, **ack.model_dump(exclude_none=True))
