"""The `[web]` table: where the local page listens, and the token that guards it."""

import codecs
import re
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from gateway.config.mqtt import CredentialError
from gateway.config.section import LocalPath, Section

_MAKE_ONE = "make one with: openssl rand -hex 24"


class WebSettings(Section):
    listen: str = "127.0.0.1:8080"
    token_file: LocalPath | None = None

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        try:
            parts = urlsplit(f"//{text}")
            ip_address(parts.hostname or "")
            is_sound = parts.port is not None and parts.netloc == text and "@" not in text
        except ValueError:
            is_sound = False
        if not is_sound:
            raise ValueError('must be an IP address and a port, such as "127.0.0.1:8080"')
        return text

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if not self.token_file and not ip_address(self.host).is_loopback:
            raise ValueError(
                f"anyone who can reach {self.listen} could read the site; add token_file, "
                "or listen on 127.0.0.1"
            )
        return self

    @property
    def host(self) -> str:
        return urlsplit(f"//{self.listen}").hostname or ""

    @property
    def port(self) -> int:
        return urlsplit(f"//{self.listen}").port or 0

    def read_token(self) -> bytes | None:
        """No message shows the path: people put the token itself there by mistake."""
        if not self.token_file:
            return None
        try:
            with self.token_file.open("rb") as file:
                raw = file.read(4096)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "it is no path")
            message = f"the token's file cannot be read ({cause}); check its path and permissions"
            raise CredentialError("token_file", message) from None
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        token = raw.decode("utf-16" if is_wide else "utf-8-sig", "replace").strip()
        if not re.fullmatch(r"[!-~]{16,256}", token):
            message = "the token must be 16 to 256 ASCII characters with no spaces"
            raise CredentialError("token_file", f"{message}; {_MAKE_ONE}")
        return token.encode()

    def problems(self) -> Iterator[tuple[str, str]]:
        try:
            self.read_token()
        except CredentialError as error:
            yield f"web.{error.key}", str(error)
