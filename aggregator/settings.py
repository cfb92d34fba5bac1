"""A pool file."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from gateway.config.mqtt import MqttSettings, with_identity
from gateway.config.section import LocalPath, Section
from gateway.config.site_file import Name
from gateway.config.web import WebSettings


class PoolTable(Section):
    id: Name = "pool"
    state_dir: LocalPath = Field(default=Path("pool-state"), validate_default=True)
    sites: list[Name] = Field(default_factory=list, max_length=20_000)
    lease_s: float = Field(default=60.0, ge=3, le=3600)
    retention_days: float = Field(default=14.0, gt=0)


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


class PoolFile(Section):
    pool: PoolTable = Field(default_factory=dict, validate_default=True)
    mqtt: MqttSettings
    web: PoolWeb = PoolWeb()
