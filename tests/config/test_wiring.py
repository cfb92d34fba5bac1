import pytest
from pytest import approx

from gateway.config.address import SerialPort, parse_address
from gateway.config.errors import ConfigError
from gateway.config.review import review
from gateway.config.site import load_site
from gateway.config.wire_time import bus_loads
from tests.sites import dergate, write_site

BUS = "modbus-rtu:///dev/ttyUSB0?baud={}&parity=E&unit={}"
MONITOR = {'"./meter.toml"': '"meinberg-fdm"'}


@pytest.mark.parametrize(
    "text",
    [
        "modbus-tcp://[::1]:502?unit=0",
        "modbus-rtu+tcp://bridge:4001?echo=true&gap_s=0.05&unit=2",
        "modbus-rtu:///dev/serial/by-path/pci-0:1.0?baud=9600&parity=N&stop_bits=2&unit=3",
        "serial:///dev/ttyS0?baud=9600&parity=E&data_bits=7",
    ],
)
def test_an_address_is_printed_as_it_is_written(text):
    assert str(parse_address(text)) == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("modbus-rtu://dev/ttyUSB0", "three slashes"),
        ("modbus-rtu://192.0.2.1:502", "for a bridge"),
        ("modbus-rtu:///dev/ttyUSB0&baud=9600", "stray character"),
        ("modbus-rtu:///dev/ttyUSB0?baudrate=9600", 'did you mean "baud"'),
        ("modbus-rtu:///dev/ttyUSB0?parity=8N1", "N, E or O"),
        ("modbus-rtu:///dev/ttyUSB0?unit=0", "from 1 to 255"),
        ("modbus-rtu:///dev/ttyUSB0?baud=0", "from 300"),
        ("modbus-rtu:///dev/ttyUSB0?gap_s=nan", "gap_s"),
        ("serial:///dev/ttyS0?unit=1", "not known"),
    ],
)
def test_a_wrong_address_is_explained(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_address(text)


def test_a_relative_port_lies_beside_the_site_file(tmp_path):
    site = load_site(write_site(tmp_path, battery="modbus-rtu://./bus"))
    assert site.devices["bess"].address.endpoint == SerialPort(str(tmp_path / "bus"), 19200, "E")


@pytest.mark.parametrize(
    ("meter", "battery", "change", "cause"),
    [
        (BUS.format(9600, 1), BUS.format(19200, 2), None, "may differ only in the unit"),
        ("serial:///dev/ttyS0", BUS.format(9600, 1), None, "is a Modbus profile"),
        (BUS.format(9600, 1), BUS.format(9600, 2), MONITOR, "sends telegrams"),
    ],
)
def test_addresses_that_cannot_work_are_refused(tmp_path, meter, battery, change, cause):
    with pytest.raises(ConfigError, match=cause):
        load_site(write_site(tmp_path, meter, battery, change=change))


def test_a_monitor_is_stale_by_its_own_pace_and_too_slow_for_ffr(tmp_path):
    site = load_site(
        write_site(tmp_path, "serial:///dev/ttyS0", extra="ffr_kw = 5", change=MONITOR)
    )
    assert site.spec().frequency.sources[0].stale_after_s == 3
    assert "too seldom for ffr" in review(site).failures[0].cause


def test_wire_time_counts_characters_and_silences(tmp_path):
    (load,) = bus_loads(load_site(write_site(tmp_path, BUS.format(19200, 1)))).values()
    assert load.polls == approx(50 * (8 + 3.5 + 9 + 3.5) * 11 / 19200)


def test_check_refuses_polls_that_cannot_fit(tmp_path):
    result = dergate("check", write_site(tmp_path, BUS.format(4800, 1)))
    assert result.returncode == 1
    assert "meters.main.poll_hz: the polls of main need 275% of the time" in result.stderr


def test_gaps_count_on_tcp_too(tmp_path):
    site = load_site(write_site(tmp_path, "modbus-tcp://127.0.0.1?gap_s=0.05"))
    assert "250% of the time" in review(site).failures[0].cause
    path = write_site(tmp_path)
    with (tmp_path / "meter.toml").open("a") as profile:
        profile.write("[bus]\ngap_s = 0.05\n")
    assert "0.05 s between requests" in review(load_site(path)).failures[0].cause


def test_a_crowded_bus_and_a_shared_frequency_source_get_warnings(tmp_path):
    found = review(load_site(write_site(tmp_path, BUS.format(19200, 1), BUS.format(19200, 2))))
    assert not found.failures
    causes = " ".join(each.cause for each in found.warnings)
    assert "polls may fall behind" in causes
    assert "shares /dev/ttyUSB0 with bess" in causes
