"""What one master asks between its STARTDT and its STOPDT, and what it is to be sent next."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

from gateway.iec104 import asdu
from gateway.iec104.asdu import Asdu, Cause, Type
from gateway.iec104.commands import Command, Commands
from gateway.iec104.image import Image, Reporter
from gateway.iec104.journal import Journal
from gateway.iec104.link import LinkError

MAX_REPLIES = 2000
_SETPOINTS = Type.C_SE_NC_1, Type.C_SE_TC_1
_FOR_ALL_STATIONS = Type.C_IC_NA_1, Type.C_CI_NA_1, Type.C_CS_NA_1
_STATION_INTERROGATION = bytes([20])
_COUNTER_REQUESTS = range(1, 6)
"""Groups 1 to 4, and the general request."""


class Session:
    def __init__(
        self,
        image: Image,
        commands: Commands,
        journal: Journal,
        peer: str,
        flush: Callable[[], None],
    ) -> None:
        """`flush` sends what `next_asdu` gives, as far as the link has room."""
        self.peer, self.has_ended = peer, False
        self._image, self._commands, self._journal, self._flush = image, commands, journal, flush
        self._reporter = Reporter(image)
        self._replies: deque[Iterator[Asdu]] = deque()
        self._may_have_news = False

    def take(self, data: bytes, arrived_at: float) -> None:
        """Raises LinkError."""
        if len(self._replies) >= MAX_REPLIES:
            raise LinkError("it asks faster than it takes the answers")
        if (request := Asdu.decode(data)) is None:
            raise LinkError("it sent an I frame with no ASDU")
        if request.common_address == asdu.BROADCAST and request.type in _FOR_ALL_STATIONS:
            request = replace(request, common_address=self._image.settings.common_address)
        if unknown := self._unknown_in(request):
            self._refuse(request, unknown.name.lower().replace("_", " "), unknown)
        elif not _is_whole(request):
            self._refuse(request, "it is not one whole object")
        elif request.is_negative:
            self._refuse(request, "its negative bit is set")
        elif request.is_test:
            self._refuse(request, "its test bit is set")
        elif request.type in _SETPOINTS:
            point = self._image.points[request.address]
            self._commands.take(Command(self, point, request, arrived_at))
        else:
            self._serve(request)

    def reply(self, *answers: Asdu) -> None:
        self._queue(iter(answers))

    def look_for_news(self) -> None:
        self._may_have_news = True
        self._flush()

    def next_asdu(self) -> Asdu | None:
        while self._replies:
            if reply := next(self._replies[0], None):
                return reply
            self._replies.popleft()
        news = self._reporter.news() if self._may_have_news else None
        self._may_have_news = news is not None
        return news

    def end(self) -> None:
        self.has_ended = True
        self._commands.drop_selects(self)

    def _queue(self, replies: Iterator[Asdu]) -> None:
        self._replies.append(replies)
        self._flush()

    def _unknown_in(self, request: Asdu) -> Cause | None:
        if request.type not in asdu.ELEMENT_BYTES:
            return Cause.UNKNOWN_TYPE
        is_read = request.type == Type.C_RD_NA_1
        causes = [Cause.REQUEST] if is_read else [Cause.ACTIVATION, Cause.DEACTIVATION]
        if request.cause not in causes:
            return Cause.UNKNOWN_CAUSE
        if request.common_address != self._image.settings.common_address:
            return Cause.UNKNOWN_COMMON_ADDRESS
        if not is_read and request.type not in _SETPOINTS:
            return Cause.UNKNOWN_OBJECT_ADDRESS if request.address else None
        if (point := self._image.points.get(request.address)) is None:
            return Cause.UNKNOWN_OBJECT_ADDRESS
        own = _SETPOINTS[point.timed] if point.role == "command" else Type.C_RD_NA_1
        return None if request.type == own else Cause.UNKNOWN_TYPE

    def _serve(self, request: Asdu) -> None:
        confirmation = request.confirmation(True)
        termination = request.mirror(Cause.ACTIVATION_TERM)
        match request.type:
            case _ if request.cause == Cause.DEACTIVATION:
                self._refuse(request, "only a select can be cancelled")
            case Type.C_RD_NA_1:
                point = self._image.points[request.address]
                self._queue(self._reporter.reading(point, request.originator))
            case Type.C_IC_NA_1 if request.element == _STATION_INTERROGATION:
                self.reply(confirmation)
                self._queue(self._reporter.interrogation(request.originator))
                self.reply(termination)
            case Type.C_IC_NA_1:
                self._refuse(request, "the station has no groups")
            case Type.C_CI_NA_1 if request.element[0] & 0x3F in _COUNTER_REQUESTS:
                self.reply(confirmation, termination)
            case Type.C_CI_NA_1:
                self._refuse(request, "its qualifier asks for no counters")
            case Type.C_TS_TA_1:
                self.reply(confirmation)
            case _:
                self._refuse(request, "the gateway's clock is set by NTP")

    def _refuse(self, request: Asdu, why: str, unknown: Cause | None = None) -> None:
        """Some masters wait for a confirmation, and others look for the cause: both get theirs."""
        self._commands.drop_select(self, request)
        self._journal.refused(self.peer, f"type {request.type} at {request.address}", why)
        if request.cause in (Cause.ACTIVATION, Cause.DEACTIVATION):
            self.reply(request.confirmation(False))
        elif not unknown:
            is_flagged = request.is_negative or request.is_test
            unknown = Cause.UNKNOWN_CAUSE if is_flagged else Cause.UNKNOWN_OBJECT_ADDRESS
        if unknown:
            self.reply(request.mirror(unknown, is_negative=True))


def _is_whole(request: Asdu) -> bool:
    size = asdu.ADDRESS_BYTES + asdu.ELEMENT_BYTES[request.type]
    return request.count & 0x7F == 1 and len(request.objects) == size
