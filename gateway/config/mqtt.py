"""The `[mqtt]` table: which broker, and how the site proves who it is."""

import os
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, ValidationError, field_validator, model_validator

from gateway.config.address import check_host
from gateway.config.section import LocalPath, Section

if TYPE_CHECKING:
    import ssl

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_KEEP_IT_OUTSIDE = "put the password in a file named by password_file, or use password_env"


class CredentialError(Exception):
    """A password, certificate or key cannot be used. The message holds no secret."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class MqttSettings(Section):
    url: str
    username: str | None = Field(default=None, min_length=1)
    password_file: LocalPath | None = None
    password_env: str | None = Field(default=None, min_length=1)
    ca_file: LocalPath | None = None
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None
    allow_plaintext: bool = False
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    client_id: str | None = Field(default=None, min_length=1)
    keepalive_s: int = Field(default=15, ge=1, le=3600)
    metered: bool = False
    batch_kb: int = Field(default=64, ge=1, le=1024)

    @model_validator(mode="before")
    @classmethod
    def _holds_no_secret(cls, table: Any) -> Any:
        if isinstance(table, dict):
            if "password" in table:
                raise _refusal("password", f"a site file holds no secrets; {_KEEP_IT_OUTSIDE}")
            if any(mark in str(table.get("url")) for mark in "@?"):
                raise _refusal(
                    "url",
                    "give only the broker's host and port; name the user with username, "
                    f"and {_KEEP_IT_OUTSIDE}",
                )
        return table

    @field_validator("url")
    @classmethod
    def _names_a_broker(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            host = parts.hostname or ""
            usable = parts.scheme in _PORTS and host and parts.port != 0 and " " not in url
        except ValueError:
            usable = False
        if not usable or parts.path.strip("/") or parts.fragment:
            raise _refusal(
                "", "write mqtts://host:port for TLS, or mqtt://host:port for plain text"
            )
        try:
            check_host(host)
        except ValueError as error:
            raise _refusal("", str(error)) from None
        return url

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.tls or self.allow_plaintext or _is_loopback(self.host)):
            raise _refusal(
                "url",
                f"anyone on the way to {self.host} could read and forge plain text; use "
                "mqtts://, or set allow_plaintext = true if the network itself is protected",
            )
        if self.password_file and self.password_env:
            raise _refusal("password_env", "give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise _refusal("username", "a password needs a user; add username")
        if self.key_file and not self.cert_file:
            raise _refusal("cert_file", "a key needs its certificate; add cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise _refusal("url", "certificates are used only with TLS; write mqtts://")
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    def read_password(self) -> str | None:
        """Read afresh each time, so that a new password needs no restart."""
        if self.password_env:
            if password := os.environ.get(self.password_env):
                return password
            # The name is left out: people put the password itself there by mistake.
            raise CredentialError(
                "password_env", "that environment variable is not set; set it for the daemon"
            )
        if not self.password_file:
            return None
        try:
            password = _read("password_file", self.password_file).decode("utf-8-sig").strip("\r\n")
        except UnicodeDecodeError:
            password = ""
        if not password:
            raise CredentialError(
                "password_file", f"{self.password_file} must hold the password as UTF-8 text"
            )
        return password

    def tls_context(self) -> "ssl.SSLContext | None":
        """Verifies the broker's certificate and name, against `ca_file` or else the system's."""
        return self._with_identity(self._trust()) if self.tls else None

    def problems(self) -> list[tuple[str, str]]:
        """Each key whose file or variable cannot be used, and why. No network is touched."""
        import ssl

        found = []
        for check in (
            self.read_password,
            self._trust,
            lambda: self._with_identity(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)),
        ):
            try:
                check()
            except CredentialError as error:
                found.append((error.key, str(error)))
        return found

    def _trust(self) -> "ssl.SSLContext":
        import ssl

        if self.ca_file:
            _read("ca_file", self.ca_file)
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError:
            raise _not_a_certificate("ca_file", self.ca_file) from None

    def _with_identity(self, context: "ssl.SSLContext") -> "ssl.SSLContext":
        if not self.cert_file:
            return context
        if b"CERTIFICATE-----" not in _read("cert_file", self.cert_file):
            raise _not_a_certificate("cert_file", self.cert_file)
        key_file = self.key_file or self.cert_file
        _read("key_file", key_file)
        try:
            # With no password given, OpenSSL would ask for one on the terminal, and wait.
            context.load_cert_chain(self.cert_file, key_file, password="")
        except OSError:
            raise CredentialError(
                "key_file",
                f"{key_file} does not hold the key of {self.cert_file}; "
                "give that key, in PEM form and with no passphrase",
            ) from None
        return context


def _refusal(key: str, message: str) -> ValidationError:
    """A plain ValueError would make pydantic quote the input, secret and all."""
    error = ValueError(message)
    where = (key,) if key else ()
    return ValidationError.from_exception_data(
        "mqtt", [{"type": "value_error", "loc": where, "input": "...", "ctx": {"error": error}}]
    )


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _read(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        message = f"cannot read {path} ({error.strerror}); check the path and its permissions"
        raise CredentialError(key, message) from None


def _not_a_certificate(key: str, path: Path | None) -> CredentialError:
    return CredentialError(key, f"{path} holds no certificate; give one in PEM form")
