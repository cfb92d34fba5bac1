"""The transport rules of IEC 60870-5-104, clause 5, for one connection. No I/O and no clock.

I frames pass only between STARTDT and STOPDT. At most k are unacknowledged, and the caller makes
the next one only when there is room for it, so nothing grows old in a queue here.
"""

import struct
from collections import deque
from collections.abc import Callable, Iterator
from typing import Literal

K, W = 12, 8
T1_S, T2_S, T3_S = 15.0, 10.0, 20.0

_START, _MAX_LENGTH, _MODULUS = 0x68, 253, 2**15
_S_FRAME = 0x01
_STARTDT_ACT, _STARTDT_CON = 0x07, 0x0B
_STOPDT_ACT, _STOPDT_CON = 0x13, 0x23
_TESTFR_ACT, _TESTFR_CON = 0x43, 0x83


class LinkError(Exception):
    """The connection must be closed."""


class Link:
    def __init__(self, write: Callable[[bytes], None], on_stop: Callable[[], None], now: float):
        self.has_spoken = False
        self._write, self._on_stop = write, on_stop
        self._state: Literal["stopped", "started", "stopping"] = "stopped"
        self._buffer = bytearray()
        self._sent = self._received = 0
        self._sent_at: deque[float] = deque()
        self._received_at: list[float] = []
        """This and `_sent_at` have one entry for each I frame that is not yet acknowledged."""
        self._heard_at = now
        self._tested_at: float | None = None

    @property
    def is_started(self) -> bool:
        return self._state == "started"

    @property
    def has_room(self) -> bool:
        return self.is_started and len(self._sent_at) < K

    def send(self, asdu: bytes, now: float) -> None:
        assert self.has_room
        self._frame(self._sent << 1, self._received << 1, asdu)
        self._sent = (self._sent + 1) % _MODULUS
        self._sent_at.append(now)
        self._received_at.clear()

    def receive(self, data: bytes, now: float) -> Iterator[bytes]:
        """The ASDUs that these bytes complete. Raises LinkError."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 2:
            if buffer[0] != _START or not 4 <= buffer[1] <= _MAX_LENGTH:
                raise LinkError("it sent what is no IEC 104 frame")
            if len(buffer) < (end := 2 + buffer[1]):
                return
            (first, second), asdu = struct.unpack_from("<HH", buffer, 2), bytes(buffer[6:end])
            del buffer[:end]
            if not first & 1:
                self._take_i_frame(first >> 1, second >> 1, now)
            elif asdu:
                raise LinkError("it sent an S or U frame with data")
            elif first == _S_FRAME:
                self._take_acknowledgement(second >> 1)
            else:
                self._take_u_frame(first)
            self.has_spoken, self._heard_at = True, now
            if not first & 1:
                yield asdu

    def tick(self, now: float) -> None:
        """Raises LinkError."""
        if self._sent_at and now - self._sent_at[0] >= T1_S:
            raise LinkError(f"it acknowledged nothing for {T1_S:g} s")
        if self._tested_at is not None:
            if now - self._tested_at >= T1_S:
                raise LinkError(f"it did not answer a test frame within {T1_S:g} s")
        elif now - self._heard_at >= T3_S:
            self._tested_at = now
            self._frame(_TESTFR_ACT)
        if self._received_at and now - self._received_at[0] >= T2_S:
            self._acknowledge()

    def _take_i_frame(self, number: int, acknowledged: int, now: float) -> None:
        if not self.is_started:
            raise LinkError("it sent an I frame while data transfer was stopped")
        if number != self._received:
            raise LinkError(f"it sent frame {number} where {self._received} was due")
        self._take_acknowledgement(acknowledged)
        self._received = (number + 1) % _MODULUS
        self._received_at.append(now)
        if len(self._received_at) >= W:
            self._acknowledge()

    def _take_acknowledgement(self, number: int) -> None:
        if self._state == "stopped":
            raise LinkError("it sent an S frame while data transfer was stopped")
        if (still_open := (self._sent - number) % _MODULUS) > len(self._sent_at):
            raise LinkError("it acknowledged a frame that was not sent")
        while len(self._sent_at) > still_open:
            self._sent_at.popleft()
        self._finish_stopping()

    def _take_u_frame(self, function: int) -> None:
        if function == _STARTDT_ACT:
            self._state = "started"
            self._frame(_STARTDT_CON)
        elif function == _STOPDT_ACT:
            self._state = "stopping"
            self._on_stop()
            if self._received_at:
                self._acknowledge()
            self._finish_stopping()
        elif function == _TESTFR_ACT:
            self._frame(_TESTFR_CON)
        elif function == _TESTFR_CON:
            self._tested_at = None
        elif function not in (_STARTDT_CON, _STOPDT_CON):
            raise LinkError("it sent a U frame of no known function")

    def _finish_stopping(self) -> None:
        if self._state == "stopping" and not self._sent_at:
            self._state = "stopped"
            self._frame(_STOPDT_CON)

    def _acknowledge(self) -> None:
        self._received_at.clear()
        self._frame(_S_FRAME, self._received << 1)

    def _frame(self, first: int, second: int = 0, asdu: bytes = b"") -> None:
        self._write(struct.pack("<BBHH", _START, 4 + len(asdu), first, second) + asdu)
