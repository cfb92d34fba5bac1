"""The telegrams here are typed in from the manuals' examples."""

import asyncio
import contextlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gateway.config.address import parse_address
from gateway.config.profile import Profile
from gateway.config.profiles import built_in
from gateway.config.telegram import Telegram
from gateway.drivers.telegrams import Monitor, TelegramParser
from tests.peers import wait_for
from tests.serial_peer import Pty

PROFILES = built_in()
STANDARD = b"F:49.984 FD:-00.016 REF:15:03:30 PLT:15:03:30.378 TD:+00.378\r\n"
EXAMPLES = {
    "meinberg-fdm": STANDARD,
    "meinberg-fdm-500ms": STANDARD,
    "meinberg-fdm-short": b"FD:-00.016 TD:+00.378\r\n",
    "meinberg-fdm-fingrid": b"079:08:13:55.000 T+6.780F-0.016\r\n",
    "meinberg-fdm-areva": b"\x0202049.984\r\n021-0.016\r\n022+00.378\r\n"
    b"02315 03 30.378\r\n024068 15 03 30 \r\n\x03",
}


def parser(name="meinberg-fdm", nominal_hz=50):
    return TelegramParser(PROFILES[name].telegram, nominal_hz)


@pytest.mark.parametrize("name", [name for name, each in PROFILES.items() if each.telegram])
def test_each_built_in_telegram_is_read_byte_by_byte(name):
    reading = parser(name)
    stream = EXAMPLES[name][5:] + EXAMPLES[name] * 2
    assert [hz for byte in stream for hz in reading.feed(bytes([byte]))] == [49.984] * 2


def test_a_deviation_is_from_the_sites_nominal_frequency():
    assert parser("meinberg-fdm-short", 60).feed(EXAMPLES["meinberg-fdm-short"]) == [59.984]
    assert parser(nominal_hz=60).feed(STANDARD) == []


@given(st.binary(max_size=2000), st.integers(0, 61))
def test_the_first_whole_telegram_after_noise_is_read(noise, cut):
    reading = parser()
    assert reading.feed(STANDARD[:cut] + b"\0" + noise) + reading.feed(STANDARD) == [49.984]


def test_no_single_wrong_or_lost_byte_moves_the_frequency_by_over_a_last_digit():
    reading = parser()
    for place in range(len(STANDARD)):
        for other in [b"", *(bytes([each]) for each in range(256))]:
            for hz in reading.feed(STANDARD[:place] + other + STANDARD[place + 1 :]):
                assert hz == pytest.approx(49.984, abs=0.0011)


def test_an_out_of_range_marker_is_no_value_and_a_clocks_overflow_does_no_harm():
    assert parser().feed(STANDARD.replace(b"-00.016", b"-9     ")) == [None]
    assert parser().feed(STANDARD.replace(b"+00.378", b"+9     ")) == [49.984]
    assert parser("meinberg-fdm-short").feed(b"FD:+9      TD:+00.378\r\n") == [None]
    areva = EXAMPLES["meinberg-fdm-areva"].replace(b"-0.016", b"-9    ")
    assert parser("meinberg-fdm-areva").feed(areva) == [None]


def test_a_bare_number_is_not_read_from_the_middle_of_a_line():
    reading = TelegramParser(Telegram(format="{frequency}\n", scale=0.001), 50)
    assert reading.feed(b"984\n49985\n4\xff9986\n50001\n") == [49.985, 50.001]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{frequncy}\n", 'did you mean "frequency"'),
        ("{frequency}", "must end as the telegram does"),
        ("{frequency}\\r\\n", "double quotes"),
        ("{frequency\n", "brace"),
        ("F\n", "needs {frequency}"),
        ("{frequency:ff.fff}\n", "picture"),
        ("{}{frequency}\n", "each need a picture"),
    ],
)
def test_a_format_that_cannot_be_read_is_refused(text, cause):
    with pytest.raises(ValidationError, match=cause):
        Telegram(format=text)


async def test_a_monitor_is_asked_and_says_what_is_wrong():
    table = {"format": "F={frequency}\n", "request": "?"}
    profile = Profile.model_validate({"device": {"refresh_s": 0.05}, "telegram": table})
    readings = []
    with contextlib.closing(Pty()) as pty:
        port = parse_address(f"serial://{pty.path}?parity=E&data_bits=7").endpoint
        monitor = Monitor(port, profile, 50, readings.append)
        running = asyncio.create_task(monitor.run())
        assert (await asyncio.to_thread(os.read, pty.master, 1)) == b"?"
        await asyncio.to_thread(wait_for, lambda: "nothing comes" in monitor.problem)
        await asyncio.to_thread(wait_for, lambda: pty.send(b"\xf8") or "baud" in monitor.problem)
        pty.send(b"F=49.9\nF=49,95\n")
        await asyncio.to_thread(wait_for, lambda: readings)
        running.cancel()
        await asyncio.wait([running])
    assert [each.frequency_hz for each in readings] == [49.95]
