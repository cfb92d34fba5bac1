"""The transport rules, with frames and numbers written out from IEC 60870-5-104, clause 5."""

import struct

import pytest

from gateway.iec104.link import Link, LinkError

STARTDT, STARTED, STOPDT, STOPPED, TESTFR, TESTED = (
    bytes([0x68, 4, function, 0, 0, 0]) for function in (0x07, 0x0B, 0x13, 0x23, 0x43, 0x83)
)


def i_frame(sent, received=0, asdu=b"x"):
    return struct.pack("<BBHH", 0x68, 4 + len(asdu), 2 * sent % 65536, 2 * received % 65536) + asdu


def s_frame(received):
    return struct.pack("<BBHH", 0x68, 4, 1, 2 * received % 65536)


class Wire:
    def __init__(self, first=STARTDT):
        self.written = []
        self.link = Link(self.written.append, lambda: None, 0.0)
        self.say(first)

    def say(self, data, at_s=0.0):
        self.written.clear()
        self.asdus = [*self.link.receive(data, at_s)]
        return self.written

    def tick(self, at_s):
        self.written.clear()
        self.link.tick(at_s)
        return self.written


def test_twelve_frames_may_be_open():
    wire = Wire()
    for _ in range(12):
        wire.link.send(b"x", 0.0)
    assert not wire.link.has_room
    wire.say(s_frame(1))
    assert wire.link.has_room


def test_the_eighth_frame_is_acknowledged_at_once_and_a_single_one_after_t2():
    wire = Wire()
    assert wire.say(b"".join(map(i_frame, range(7)))) == []
    assert wire.say(i_frame(7) + i_frame(8)) == [s_frame(8)]
    assert wire.tick(9.9) == []
    assert wire.tick(10) == [s_frame(9)]


def test_t1_times_only_the_oldest_open_frame():
    wire = Wire()
    wire.link.send(b"x", 0.0)
    wire.link.send(b"x", 10.0)
    wire.say(s_frame(1), 14.0)
    wire.tick(24.9)
    with pytest.raises(LinkError, match="acknowledged nothing"):
        wire.tick(25)


def test_only_an_idle_link_is_tested_and_one_that_does_not_answer_is_closed():
    wire = Wire(b"")
    assert wire.say(TESTFR, 15) == [TESTED]
    assert wire.tick(34.9) == []
    assert wire.tick(35) == [TESTFR]
    wire.say(TESTED, 36)
    assert wire.tick(56) == [TESTFR]
    assert wire.tick(70.9) == []
    with pytest.raises(LinkError, match="test frame"):
        wire.tick(71)


def test_a_stop_is_confirmed_once_both_sides_have_acknowledged_everything():
    wire = Wire()
    wire.link.send(b"x", 0.0)
    assert wire.say(i_frame(0) + STOPDT) == [s_frame(1)]
    assert not wire.link.has_room
    assert wire.say(s_frame(1)) == [STOPPED]
    assert wire.say(STARTDT) == [STARTED]


def test_the_numbers_wrap_at_32768():
    wire = Wire()
    for number in range(32780):
        wire.say(i_frame(number, max(0, number - 11)))
        wire.link.send(b"y", 0.0)
        assert wire.written == [i_frame(number, number + 1, b"y")]


def test_a_frame_may_come_byte_by_byte():
    wire, heard = Wire(), []
    for byte in i_frame(0, asdu=b"one") + i_frame(1, asdu=b"two"):
        wire.say(bytes([byte]))
        heard += wire.asdus
    assert heard == [b"one", b"two"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (i_frame(0), "I frame while"),
        (s_frame(0), "S frame while"),
        (STARTDT + STOPDT + i_frame(0), "I frame while"),
        (STARTDT + i_frame(1), "frame 1 where 0"),
        (STARTDT + s_frame(1), "not sent"),
        (STARTDT + i_frame(0, 32767), "not sent"),
        (b"GET / HTTP/1.1", "no IEC 104 frame"),
        (b"\x68\x03\x07\0\0", "no IEC 104 frame"),
        (b"\x68\xfe", "no IEC 104 frame"),
        (b"\x68\x05\x07\0\0\0\0", "with data"),
        (b"\x68\x04\x17\0\0\0", "no known function"),
    ],
)
def test_a_breach_closes_the_connection(data, cause):
    with pytest.raises(LinkError, match=cause):
        Wire(data)
