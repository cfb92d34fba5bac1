"""A pool file."""

import re
import ssl
from pathlib import Path
from typing import Self

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from aggregator.model import Ref
from gateway.config.iec104 import Iec104Settings, Role
from gateway.config.mqtt import MqttSettings, with_identity
from gateway.config.section import LocalPath, Section
from gateway.config.site_file import Name
from gateway.config.web import WebSettings

# Stricter than PostgreSQL, which would take part of a password for a host, and then quote it.
_HOST = r"(\[[0-9a-fA-F:.]+\]|[\w.%-]*)(:\d{1,5})?"
_DATABASE = re.compile(rf"postgres(ql)?://([^@/?]*@)?{_HOST}(,{_HOST})*(/[^@?]*)?(\?[^@]*)?")

_AS_AT_A_SITE = r"(power|baseline|(set_)?[am]frr|[am]frr_(up|down)_(maintained|sold))_kw"
_OWN_POINTS = {
    "sites_unmeasured": 1020,
    "afrr_requested_kw": 1021,
    "afrr_assumed_kw": 1022,
    "mfrr_requested_kw": 1031,
    "mfrr_assumed_kw": 1032,
}


class PoolTable(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    id: Name = "pool"
    state_dir: LocalPath = Field(default=Path("pool-state"), validate_default=True)
    sites: list[Name] = Field(default_factory=list, max_length=20_000)
    lease_s: float = Field(default=60.0, ge=3, le=3600)
    retention_days: float = Field(default=14.0, gt=0)
    database: SecretStr | None = Field(default=None, strict=False, max_length=2000)
    ingest: bool = True

    @field_validator("database")
    @classmethod
    def _names_a_database(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not _DATABASE.fullmatch(url.get_secret_value()):
            raise ValueError(
                'write "postgresql://user@host:5432/name", or leave it out for SQLite; '
                "percent-encode any @, / or ? in a password"
            )
        return url

    @property
    def database_url(self) -> str | None:
        return self.database.get_secret_value() if self.database else None


class PoolWeb(WebSettings):
    listen: str = "127.0.0.1:8090"
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None

    @model_validator(mode="after")
    def _has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("a key needs its certificate; add cert_file")
        return self

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.cert_file:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        return with_identity(context, self.cert_file, self.key_file)


class PoolStation(Iec104Settings):
    """The station for the TSO. What a site's station has too is at the same address."""

    lease_s: float = Field(default=30.0, ge=1, le=3600)
    control_area: Ref | None = None

    @classmethod
    def default_points(cls) -> dict[str, tuple[Role, int]]:
        found = {
            name: point
            for name, point in super().default_points().items()
            if re.fullmatch(_AS_AT_A_SITE, name)
        }
        return found | {name: ("measurement", address) for name, address in _OWN_POINTS.items()}


class PoolFile(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    pool: PoolTable = Field(default_factory=dict, validate_default=True)
    mqtt: MqttSettings
    web: PoolWeb = PoolWeb()
    iec104: PoolStation | None = None
