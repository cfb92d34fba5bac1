"""All use of c104. Its calls block, and its callbacks run on its own threads.

c104 removes a callback that raises, and then admits everyone and confirms every command. So no
callback here lets anything out. It also compares their signatures as text: keep those as they are.
"""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import c104

from gateway.config.iec104 import Iec104Settings, StationPoint

BATCH = 12
"""Time-tagged floats in one frame, of the 16 that fit."""
STALE_S = 10.0

Admit = Callable[[str], bool]
Obey = Callable[[StationPoint, float, str | None], bool]
"""A command's point and value, and why it must be refused, if that is already known."""


class Value(NamedTuple):
    point: StationPoint
    value: float | None
    is_stale: bool
    unix_s: float


class Server:
    def __init__(
        self,
        settings: Iec104Settings,
        points: Sequence[StationPoint],
        admit: Admit,
        obey: Obey,
        refused: Callable[[str, str], None],
    ) -> None:
        # c104 ignores a datetime's zone and takes it for local time; the wire is UTC.
        os.environ["TZ"] = "UTC"
        time.tzset()
        self._admit, self._obey, self._refused = admit, obey, refused
        self._server = c104.Server(
            ip=settings.host,
            port=settings.port,
            tick_rate_ms=50,
            max_connections=8,
            transport_security=_security(settings),
        )
        # An interrogation gets a point's own type. The time-tagged twins that go out spontaneously
        # therefore live in a second server, which is never started.
        self._shadow = c104.Server(ip="127.0.0.1", port=settings.port)
        station, twins = (
            each.add_station(common_address=settings.common_address)
            for each in (self._server, self._shadow)
        )
        assert station
        assert twins
        self._shown: dict[str, tuple[c104.Point, c104.Point]] = {}
        for point in points:
            if point.role == "command":
                self._add_command(station, point)
                continue
            kind = c104.Type
            is_state = point.role == "state"
            plain = station.add_point(point.address, kind.M_SP_NA_1 if is_state else kind.M_ME_NC_1)
            tagged = twins.add_point(point.address, kind.M_SP_TB_1 if is_state else kind.M_ME_TF_1)
            assert plain
            assert tagged
            self._shown[point.name] = plain, tagged
            plain.info = _information(Value(point, None, False, 0.0), None)
        self._guard()

    def start(self) -> None:
        self._server.start()

    def stop(self) -> None:
        self._server.stop()

    @property
    def connections(self) -> int:
        return self._server.active_connection_count

    def show(self, values: Sequence[Value], news: Sequence[Value]) -> None:
        """An interrogation gets `values`; `news` goes out now."""
        for each in values:
            self._shown[each.point.name][0].info = _information(each, None)
        for role in ("measurement", "state") if self._server.has_active_connections else ():
            twins = []
            for each in news:
                if each.point.role == role:
                    at = datetime.fromtimestamp(each.unix_s, UTC).replace(tzinfo=None)
                    twins.append(self._shown[each.point.name][1])
                    twins[-1].info = _information(each, at)
            for first in range(0, len(twins), BATCH):
                self._server.transmit_batch(
                    c104.Batch(c104.Cot.SPONTANEOUS, twins[first : first + BATCH])
                )

    def _guard(self) -> None:
        def on_connect(server: c104.Server, ip: str) -> bool:
            with contextlib.suppress(BaseException):
                return self._admit(ip) is True
            return False

        def on_clock_sync(server: c104.Server, ip: str, date_time: datetime) -> c104.ResponseState:
            return c104.ResponseState.FAILURE

        def on_unexpected(
            server: c104.Server, message: c104.IncomingMessage, cause: c104.Umc
        ) -> None:
            with contextlib.suppress(BaseException):
                self._refused(f"{message.type.name} at {message.io_address}", cause.name.lower())

        self._server.on_unexpected_message(callable=on_unexpected)
        self._server.on_connect(callable=on_connect)
        self._server.on_clock_sync(callable=on_clock_sync)

    def _add_command(self, station: c104.Station, own: StationPoint) -> None:
        def on_receive(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            with contextlib.suppress(BaseException):
                # The message, not the point: a refused command has overwritten the point too.
                value = message.info.value
                assert isinstance(value, float)
                if self._obey(own, value, _fault(own, message)) is True:
                    return c104.ResponseState.SUCCESS
            return c104.ResponseState.FAILURE

        modes = c104.CommandMode
        added = station.add_point(
            own.address,
            c104.Type.C_SE_TC_1 if own.timed else c104.Type.C_SE_NC_1,
            command_mode=modes.SELECT_AND_EXECUTE if own.select else modes.DIRECT,
        )
        assert added
        added.on_receive(callable=on_receive)


def _fault(point: StationPoint, message: c104.IncomingMessage) -> str | None:
    if message.cot != c104.Cot.ACTIVATION or message.is_negative:
        return "it is no activation"
    if message.is_test:
        return "its test bit is set"
    if message.number_of_objects != 1:
        return "it has several objects"
    if not point.timed:
        return None
    tag, at = message.raw[-7:], message.info.recorded_at
    if at is None or tag[2] & 0x80:
        return "its time is marked invalid"
    if tag[3] & 0x80:
        return "its time is summer time, and the station's is UTC"
    age_s = time.time() - at.replace(tzinfo=UTC).timestamp()
    return f"its time is {age_s:+.0f} s off" if abs(age_s) > STALE_S else None


def _information(shown: Value, at: datetime | None) -> c104.Information:
    quality = c104.Quality()
    if shown.value is None or shown.is_stale:
        quality = c104.Quality.Invalid
    if shown.is_stale:
        quality |= c104.Quality.NonTopical  # type: ignore[operator]
    if shown.point.role == "state":
        return c104.SingleInfo(on=bool(shown.value), quality=quality, recorded_at=at)
    actual = (shown.value or 0.0) * shown.point.scale + 0.0
    return c104.ShortInfo(actual=actual, quality=quality, recorded_at=at)


def _security(settings: Iec104Settings) -> c104.TransportSecurity | None:
    if settings.cert_file is None:
        return None
    security = c104.TransportSecurity(validate=True, only_known=False)
    security.set_certificate(cert=str(settings.cert_file), key=str(settings.key_file))
    security.set_ca_certificate(cert=str(settings.ca_file))
    security.set_version(min=c104.TlsVersion.TLS_1_2, max=c104.TlsVersion.TLS_1_2)
    return security
