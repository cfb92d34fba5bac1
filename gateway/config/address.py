"""Where a device is, written as a URL."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from gateway.config.errors import suggestion

_EXAMPLE = "modbus-tcp://192.0.2.10:502?unit=1"
_SERIAL_SCHEMES = ("modbus-rtu", "serial")


@dataclass(frozen=True, slots=True)
class Endpoint:
    """One socket, shared by all the units behind it."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Address:
    endpoint: Endpoint
    unit: int

    def __str__(self) -> str:
        return f"modbus-tcp://{self.endpoint}?unit={self.unit}"


def parse_address(text: object) -> Address:
    if not isinstance(text, str) or "://" not in text:
        raise ValueError(f'must be a URL in quotes, such as "{_EXAMPLE}"')
    url = urlsplit(text.strip())
    if url.scheme in _SERIAL_SCHEMES:
        raise ValueError("serial devices are not supported yet; use a Modbus TCP bridge")
    if url.scheme != "modbus-tcp":
        raise ValueError(f'"{url.scheme}" is not known; {suggestion(url.scheme, ["modbus-tcp"])}')
    if not url.hostname or url.username is not None or url.path.strip("/") or url.fragment:
        raise ValueError(f'must have a host, a port and a unit only, such as "{_EXAMPLE}"')
    check_host(url.hostname)
    try:
        port = 502 if url.port is None else url.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError("the port must be a number from 1 to 65535")
    return Address(Endpoint(url.hostname, port), _unit(url.query))


def check_host(host: str) -> None:
    """Refuses what no resolver finds, and what it misreads: 192.168.1.010 is 192.168.1.8 to it."""
    if re.fullmatch(r"[\d.]+|.*:.*", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            form = "" if ":" in host else "; write four numbers up to 255, with no leading zeros"
            raise ValueError(f'"{host}" is not an IP address{form}') from None
        return
    try:
        is_name = re.fullmatch(rb"[\w.-]+", host.encode("idna"))
    except UnicodeError:
        is_name = None
    if not is_name:
        raise ValueError(f'"{host}" is not a host name')


def _unit(query: str) -> int:
    options = parse_qsl(query, keep_blank_values=True)
    for key, _ in options:
        if key != "unit":
            raise ValueError(f'the option "{key}" is not known; {suggestion(key, ["unit"])}')
    if len(options) > 1:
        raise ValueError("the unit is given twice")
    unit = options[0][1] if options else "1"
    if not (unit.isascii() and unit.isdigit() and int(unit) <= 255):
        raise ValueError("the unit must be a number from 0 to 255")
    return int(unit)
