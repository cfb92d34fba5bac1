"""The `[iec104]` table: where the station listens, whom it admits, and its points."""

import ssl
from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_network
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.config.errors import suggestion
from gateway.config.mqtt import CredentialError
from gateway.config.section import LocalPath, Section
from gateway.control.products import PRODUCTS

Role = Literal["measurement", "state", "command"]
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE+AES+SHA256:ECDHE+AES+SHA384:AES128-SHA256"
"""The last has no forward secrecy, but it is all that some masters offer."""
_ALLOW_RENEGOTIATION = 0x100
"""OpenSSL 3's option, which Python does not name. Masters renew their keys by renegotiation."""

_SITE = ("frequency_hz", "power_kw", "baseline_kw", "setpoint_kw", "reactive_kvar", "soc_pct")
_SITE_MORE = ("min_kw", "max_kw", "afrr_kw", "mfrr_kw")
_COMMANDS = ("set_baseline_kw", "set_reactive_kvar", "set_afrr_kw", "set_mfrr_kw")
_LIMITS = ("import_limit_kw", "export_limit_kw")
_SET_LIMITS = ("set_import_limit_kw", "set_export_limit_kw")
_YIELDING = (*_LIMITS, *_SET_LIMITS)
"""Newer than site files that may have given their addresses to other points."""
_OF_FCR = ("kw_per_hz", "endurance_min", "nem_kw")
_DEAD_BANDS = {"hz": 0.005, "pct": 0.5, "min": 1.0}


class PointSettings(Section):
    address: int | None = Field(default=None, ge=1, le=0xFFFFFF)
    scale: float = 1.0
    dead_band: float | None = Field(default=None, ge=0)
    select: bool = False
    timed: bool = False
    enabled: bool = True

    @field_validator("scale")
    @classmethod
    def _scales(cls, scale: float) -> float:
        if not 1e-9 <= abs(scale) <= 1e9:
            raise ValueError("must not be 0, nor beyond 1e-9 to 1e9 in size")
        return scale


@dataclass(frozen=True, slots=True)
class StationPoint:
    name: str
    role: Role
    address: int
    scale: float
    dead_band: float
    select: bool
    timed: bool


def _defaults() -> dict[str, tuple[Role, int]]:
    found: dict[str, tuple[Role, int]] = {}

    def add(role: Role, first: int, names: tuple[str, ...], prefix: str = "") -> None:
        found.update({prefix + name: (role, first + n) for n, name in enumerate(names)})

    add("measurement", 1001, _SITE + _SITE_MORE + _LIMITS)
    add("state", 1051, ("test_mode",))
    add("command", 2001, _COMMANDS + _SET_LIMITS)
    # By name, so that no address moves with the order in which products are cut.
    order = ("fcr_n", "fcr_d_up", "fcr_d_down", "ffr", "fcr_ce")
    for n, product in enumerate((*order, "afrr_up", "afrr_down", "mfrr_up", "mfrr_down")):
        assert product in PRODUCTS
        is_fcr, first = product.startswith("fcr"), 1100 + 20 * n
        values = ("maintained_kw", "sold_kw", "activation_kw", *_OF_FCR * is_fcr)
        add("measurement", first + 1, values, f"{product}_")
        add("state", first + 11, ("on", *("nem", "aem") * is_fcr), f"{product}_")
        add("command", 2101 + n, (f"set_{product}_kw",))
    return found


class Iec104Settings(Section):
    listen: str
    allow: list[str] = Field(min_length=1, max_length=100)
    common_address: int = Field(default=1, ge=1, le=65534)
    lease_s: float = Field(default=60.0, ge=1, le=86400)
    repeat_s: float = Field(default=10.0, ge=1, le=86400)
    ca_file: LocalPath | None = None
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None
    points: dict[str, PointSettings] = Field(default_factory=dict)

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        host, _, port = text.partition(":")
        try:
            is_sound = ip_address(host).version == 4 and 0 < int(port or 2404) < 65536
        except ValueError:
            is_sound = False
        if not is_sound:
            raise ValueError('must be an IPv4 address and a port, such as "127.0.0.1:2404"')
        return text

    @field_validator("allow")
    @classmethod
    def _are_networks(cls, entries: list[str]) -> list[str]:
        for entry in entries:
            try:
                ip_network(entry)
            except ValueError:
                raise ValueError(
                    f'"{entry}" is no address, nor a network such as 192.0.2.0/24'
                ) from None
        return entries

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len({each is None for each in (self.ca_file, self.cert_file, self.key_file)}) > 1:
            raise ValueError("mutual TLS needs ca_file, cert_file and key_file together")
        known = self.default_points()
        for name in self.points.keys() - known.keys():
            raise ValueError(f'points: there is no "{name}"; {suggestion(name, known)}')
        taken: dict[int, str] = {}
        for point in self.station_points(1.0):
            if (other := taken.setdefault(point.address, point.name)) != point.name:
                raise ValueError(
                    f"points: {other} and {point.name} both have address {point.address}"
                )
        return self

    @classmethod
    def default_points(cls) -> dict[str, tuple[Role, int]]:
        """Each name, with its role and address."""
        return _defaults()

    @property
    def host(self) -> str:
        return self.listen.partition(":")[0]

    @property
    def port(self) -> int:
        return int(self.listen.partition(":")[2] or 2404)

    def admits(self, peer: str) -> bool:
        return any(ip_address(peer) in ip_network(entry) for entry in self.allow)

    def station_points(self, rated_kw: float) -> list[StationPoint]:
        found = []
        moved_to = {each.address for each in self.points.values() if each.enabled}
        for name, (role, address) in self.default_points().items():
            own = self.points.get(name, PointSettings())
            unit = "kw" if name.endswith("per_hz") else name.rpartition("_")[2]
            usual = _DEAD_BANDS.get(unit, rated_kw / 200) * (role == "measurement")
            dead_band = usual if own.dead_band is None else own.dead_band
            yields = name in _YIELDING and name not in self.points and address in moved_to
            if own.enabled and not yields:
                place = own.address or address
                found.append(
                    StationPoint(name, role, place, own.scale, dead_band, own.select, own.timed)
                )
        return sorted(found, key=lambda point: point.address)

    @property
    def interface(self) -> object:
        """What a master is set up for. Where that changes, it must connect and interrogate anew."""
        points = [replace(point, dead_band=0.0) for point in self.station_points(1.0)]
        return self.host, self.port, self.common_address, points

    def tls_context(self) -> ssl.SSLContext | None:
        """Raises CredentialError."""
        if not self.cert_file:
            return None
        context, key = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), "ca_file"
        context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(_CIPHERS)
        context.options |= _ALLOW_RENEGOTIATION
        context.verify_mode = ssl.CERT_REQUIRED
        # The authority in ca_file may itself be an intermediate one.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        try:
            context.load_verify_locations(self.ca_file)
            key = "cert_file"
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            what = "a PEM certificate" + " with its unencrypted key_file" * (key == "cert_file")
            raise CredentialError(key, f"must be {what}: {error.strerror}") from None
        return context

    def problems(self) -> Iterator[tuple[str, str]]:
        try:
            self.tls_context()
        except CredentialError as error:
            yield f"iec104.{error.key}", str(error)
