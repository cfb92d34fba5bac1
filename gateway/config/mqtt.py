"""The `[mqtt]` table: which broker, and how the site proves who it is."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from gateway.config.broker_address import BrokerAddress
from gateway.config.section import LocalPath, Section

if TYPE_CHECKING:
    import ssl

METERED_S = 60.0
"""How often a metered link carries `live` and the samples."""
USUAL_PREFIX = "dergate"
_PREFIX = re.compile(r"[\w.:=-]+(/[\w.:=-]+)*", re.ASCII)
_KEEP_IT_OUTSIDE = "put the password in a file named by password_file, or use password_env"


class CredentialError(Exception):
    """A password, certificate or key cannot be used. The message holds no secret."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class MqttSettings(Section):
    url: str
    fallback_url: str | None = None
    topic_prefix: str = Field(default=USUAL_PREFIX, max_length=128)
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
    max_packet_kb: int | None = Field(default=None, ge=1, le=256_000)

    @model_validator(mode="before")
    @classmethod
    def _holds_no_secret(cls, table: Any) -> Any:
        if isinstance(table, dict):
            if "password" in table:
                raise _refusal("password", f"a site file holds no secrets; {_KEEP_IT_OUTSIDE}")
            for key in ("url", "fallback_url"):
                if any(mark in str(table.get(key)) for mark in "@?"):
                    raise _refusal(
                        key,
                        "give only the broker's host and port; name the user with username, "
                        f"and {_KEEP_IT_OUTSIDE}",
                    )
        return table

    @field_validator("url", "fallback_url")
    @classmethod
    def _names_a_broker(cls, url: str | None) -> str | None:
        try:
            return url if url is None else BrokerAddress.parse(url).url
        except ValueError as error:
            raise _refusal("", str(error)) from None

    @field_validator("topic_prefix")
    @classmethod
    def _is_a_topic(cls, prefix: str) -> str:
        if not _PREFIX.fullmatch(prefix):
            raise ValueError(
                'write levels of letters, digits and "._-:=", such as "acme/flex", '
                "with no wildcard and no slash at either end"
            )
        return prefix

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, broker in zip(("url", "fallback_url"), self.brokers, strict=False):
            if not (broker.tls or self.allow_plaintext or broker.is_loopback):
                raise _refusal(
                    key,
                    f"anyone on the way to {broker.host} could read and forge plain text; use "
                    f"{'wss' if broker.path else 'mqtts'}://, or set allow_plaintext = true "
                    "if the network itself is protected",
                )
        if len({(each.host, each.port, each.path) for each in self.brokers}) < len(self.brokers):
            raise _refusal("fallback_url", "it is the same as url; name another broker")
        if self.password_file and self.password_env:
            raise _refusal("password_env", "give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise _refusal("username", "a password needs a user; add username")
        if self.key_file and not self.cert_file:
            raise _refusal("cert_file", "a key needs its certificate; add cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise _refusal("url", "certificates are used only with TLS; write mqtts:// or wss://")
        return self

    @property
    def brokers(self) -> list[BrokerAddress]:
        """In order of preference. They share the login and the certificates."""
        return [BrokerAddress.parse(url) for url in (self.url, self.fallback_url) if url]

    @property
    def tls(self) -> bool:
        return any(broker.tls for broker in self.brokers)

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
        return with_identity(context, self.cert_file, self.key_file) if self.cert_file else context


def with_identity(
    context: "ssl.SSLContext", cert_file: Path, key_file: Path | None
) -> "ssl.SSLContext":
    if b"CERTIFICATE-----" not in _read("cert_file", cert_file):
        raise _not_a_certificate("cert_file", cert_file)
    key_file = key_file or cert_file
    _read("key_file", key_file)
    try:
        # With no password given, OpenSSL would ask for one on the terminal, and wait.
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError:
        raise CredentialError(
            "key_file",
            f"{key_file} does not hold the key of {cert_file}; "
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


def _read(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        message = f"cannot read {path} ({error.strerror}); check the path and its permissions"
        raise CredentialError(key, message) from None


def _not_a_certificate(key: str, path: Path | None) -> CredentialError:
    return CredentialError(key, f"{path} holds no certificate; give one in PEM form")
