"""The station's lines in the log. What repeats is logged once in a while."""

import re

import structlog

from gateway.throttle import Throttle

LOG_S = 10.0

log = structlog.get_logger()


class Journal:
    def __init__(self) -> None:
        self._throttle = Throttle(LOG_S)

    def connection(self, peer: str, status: str, why: str | None = None) -> None:
        if self._is_due(f"{status} {why}"):
            log.info(
                "iec104 connection", peer=peer, status=status, **{"reason": why} if why else {}
            )

    def refused(self, peer: str, what: str, why: str) -> None:
        if self._is_due(why):
            log.info("command", source="iec104", peer=peer, id=what, status="rejected", reason=why)

    def _is_due(self, text: str) -> bool:
        return self._throttle.is_due(re.sub(r"[-+\d]", "", text))
