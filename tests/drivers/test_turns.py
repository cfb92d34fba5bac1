"""Pacing and back-off, on virtual time."""

from concurrent.futures import Future

from pytest import approx

from gateway.drivers.framing import read_request
from gateway.drivers.turns import Request, Turns


def ask(turns, unit, is_write=False):
    turns.add(request := Request(read_request(unit, "holding", 0, 1), is_write, 0.5, Future()))
    return request


def test_a_units_quiet_time_and_gap_hold_back_only_that_unit():
    turns = Turns()
    turns.pace(1, gap_s=0.05, quiet_s=1.5)
    turns.connected(10)
    paced, other = ask(turns, 1), ask(turns, 2)
    assert [turns.take(10, 0), turns.take(10, 0), turns.take(11.5, 0)] == [other, 11.5, paced]
    turns.answered(1, 12)
    ask(turns, 1)
    assert turns.take(12, 0) == approx(12.05)


def test_writes_go_first_but_cannot_starve_a_poll():
    turns = Turns()
    read, first, other = ask(turns, 1), ask(turns, 1, True), ask(turns, 2, True)
    second = ask(turns, 1, True)
    assert [turns.take(0, 0) for _ in range(4)] == [first, other, read, second]


def test_a_dead_unit_takes_about_a_tenth_of_a_busy_line():
    turns, now, lost_s = Turns(), 0.0, 0.0
    ask(turns, 1), ask(turns, 9)
    while now < 300:
        unit = turns.take(now, 0).pdu.dev_id
        if unit == 9:
            now, lost_s = now + 0.5, lost_s + 0.5
            turns.failed(9, now, 0.5)
        else:
            now += 0.02
            turns.answered(1, now)
        ask(turns, unit)
    assert 0.05 < lost_s / now < 0.11


def test_a_unit_that_is_alone_is_tried_again_at_once():
    turns = Turns()
    for now in range(20):
        turns.failed(1, now, 0.5)
    assert ask(turns, 1) is turns.take(19, 0)
