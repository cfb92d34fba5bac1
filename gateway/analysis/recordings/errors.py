"""How the reader refuses a file."""

from pathlib import Path


class RecordingError(Exception):
    """The message names the file, the line, the value, the cause and what settles it."""


class DoubtError(ValueError):
    """A cell that is sound when read another way, so that the whole file is in doubt."""


def refusal(path: Path, line: int | None, cause: str) -> RecordingError:
    return RecordingError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")


def shown(cell: str) -> str:
    """A cell as a message quotes it: short, and with no control characters."""
    cell = cell.strip()
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
