"""Gives a command the reading options as flags, for each file that it reads."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from gateway.analysis.recordings import ReadOptions, RecordingError, advising, check_options
from gateway.analysis.recordings.options import flag
from gateway.cli.outcome import CommandError

PANEL = "Reading the recording"


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """A parameter `options` becomes --timezone and the rest, and `weather_options` becomes
    --weather-timezone and the rest. A RecordingError ends the command as a bad file does."""
    signature = inspect.signature(command)
    parameters = signature.parameters.values()
    files = [p.name.removesuffix("options") for p in parameters if p.annotation is ReadOptions]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        try:
            for file in files:
                values = {name: given.pop(file + name) for name in ReadOptions.model_fields}
                given[f"{file}options"] = options = ReadOptions(**values)
                with advising(file):
                    check_options(options)
            command(**given)
        except RecordingError as error:
            raise CommandError(error) from None

    own = [p for p in parameters if p.annotation is not ReadOptions]
    flags = [_parameter(file, name) for file in files for name in ReadOptions.model_fields]
    run.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in own + flags}
    return run


def _parameter(file: str, name: str) -> inspect.Parameter:
    field = ReadOptions.model_fields[name]
    choices = [each for each in get_args(field.annotation) if get_origin(each) is Literal]
    kind: Any = bool if field.annotation is bool else (choices[0] if choices else str) | None
    option = typer.Option(
        flag(file + name), help=field.description, rich_help_panel=PANEL, hidden=bool(file)
    )
    return inspect.Parameter(
        file + name,
        inspect.Parameter.KEYWORD_ONLY,
        default=field.default,
        annotation=Annotated[kind, option],
    )


def tell(notes: Iterable[str]) -> None:
    """What the reader assumed or passed over goes beside the result, never into it."""
    for note in notes:
        print(note, file=sys.stderr)
