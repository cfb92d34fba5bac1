"""How a command ends, and the arguments that most commands take."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TextIO

import typer

FAILED, BAD_INPUT = 1, 2

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


class CommandError(Exception):
    """Printed as it stands, with no traceback."""

    def __init__(self, message: object, status: int = BAD_INPUT) -> None:
        super().__init__(message)
        self.status = status


@contextlib.contextmanager
def written_whole(path: Path, *inputs: Path) -> Iterator[TextIO]:
    """A file that takes its name only once it is complete, so a failure loses nothing."""
    if path.is_file() and any(each.exists() and path.samefile(each) for each in inputs):
        raise CommandError(f"{path}: is also an input; choose another name for the output")
    is_stream = path.exists() and (not path.is_file() or path.is_symlink())
    draft = path if is_stream else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", newline="", encoding="utf-8") as file:
            yield file
        if not is_stream:
            draft.replace(path)
    except BrokenPipeError:
        raise  # The reader has had enough, as with `| head`, and typer ends quietly on it.
    except OSError as error:
        raise CommandError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        if not is_stream:
            with contextlib.suppress(OSError):
                draft.unlink()
