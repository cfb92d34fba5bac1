"""The folder on the boot partition, as Windows and macOS leave it."""

import codecs
import contextlib
import os
import ssl
from pathlib import Path, PurePosixPath

from gateway.config.errors import ConfigError, Problem
from gateway.config.toml_file import MAX_BYTES
from gateway.state import atomic

NOTE = "RESULT.txt"
MAX_ENTRIES = 1000
_TAKEN = ".dergate-taken"
_CLUTTER = {NOTE.casefold(), "thumbs.db", "desktop.ini", "icon\r"}


class BootFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []
        self._taken: list[Path] = []

    def scan(self) -> None:
        """Also ends a removal that a power cut interrupted."""
        entries = 0
        for parent, folders, names in os.walk(self.folder):
            entries += len(folders) + len(names)
            if entries > MAX_ENTRIES:
                cause = f"holds over {MAX_ENTRIES} files; leave only those of the site"
                raise ConfigError(Problem(self.folder, None, cause))
            folders[:] = sorted(f for f in folders if not f.startswith((".", "__MACOSX")))
            for path in (Path(parent, name) for name in sorted(names)):
                if path.is_symlink() or not path.is_file():
                    continue
                if path.name == _TAKEN:
                    atomic.wipe(path)
                elif not path.name.startswith(".") and path.name.casefold() not in _CLUTTER:
                    self.files.append(path)

    def take(self, name: PurePosixPath) -> bytes | None:
        """FAT ignores case, and Notepad adds an ending that Explorer then hides."""
        wanted = str(name).casefold()
        spellings = {wanted + ending for ending in ("", ".txt", ".rtf", name.suffix.casefold())}
        found = [each for each in self.files if self._name(each).casefold() in spellings]
        if not found:
            return None
        path = found[0]
        if len(found) > 1:
            cause = f"{self._name(found[1])} is there too; remove the one that is not meant"
            raise ConfigError(Problem(path, None, cause))
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise ConfigError(Problem(path, None, "is over 1 MiB; is it the right file?"))
        if content.startswith((b"{\\rtf", b"PK\3\4")):
            raise ConfigError(Problem(path, None, "is a formatted document; save it as plain text"))
        self._taken += [path] if path not in self._taken else []
        return content

    @property
    def taken(self) -> list[str]:
        return [self._name(each) for each in self._taken]

    @property
    def left(self) -> list[str]:
        return [self._name(each) for each in self.files if each not in self._taken]

    def remove_taken(self) -> None:
        for path in self._taken:
            # Renamed first, so that a half-wiped key is never mistaken for a new one.
            doomed = path.rename(path.with_name(_TAKEN))
            atomic.sync(path.parent)
            atomic.wipe(doomed)
            path.with_name(f"._{path.name}").unlink(missing_ok=True)
            atomic.sync(path.parent)

    def leave_note(self, lines: list[str]) -> None:
        """A full or read-only partition gets none, and the log has the same words."""
        note = self.folder / NOTE
        text = "\n".join([*lines, ""]).replace("\n", "\r\n").encode(errors="replace")
        with contextlib.suppress(OSError):
            if not note.is_file() or note.read_bytes() != text:
                atomic.create(note, text, 0o644)
                atomic.sync(self.folder)

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def as_credential(key: str, content: bytes) -> bytes:
    """A certificate, key or password in the one form that the daemon reads."""
    if content.startswith(b"\x30\x82") and key.endswith(("ca_file", "cert_file")):
        return ssl.DER_cert_to_PEM_cert(content).encode()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return content
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()
