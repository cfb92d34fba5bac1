"""Checks the reading options, and spells them in advice as the user must type them."""

import contextlib
import re
from collections.abc import Iterator, Sequence

from gateway.analysis.recordings.errors import RecordingError
from gateway.analysis.recordings.numbers import sentinels
from gateway.analysis.recordings.zones import zone_named
from gateway.read_options import ReadOptions

FREQUENCY_UNITS = ("hz", "mhz", "deviation-hz", "deviation-mhz")
POWER_UNITS = ("W", "kW", "MW", "Wh", "kWh", "MWh")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


_FLAGS = re.compile(rf"(?<![\w/'-])({'|'.join(map(flag, ReadOptions.model_fields))})(?![\w-])")


def respelt(message: str, file: str) -> str:
    """For a command's second file, such as `weather_`, whose flags begin with its name."""
    return _FLAGS.sub(lambda match: flag(file + match[0][2:]), message)


@contextlib.contextmanager
def advising(file: str) -> Iterator[None]:
    try:
        yield
    except RecordingError as error:
        raise RecordingError(respelt(str(error), file)) from None


def check_options(options: ReadOptions) -> None:
    if options.timezone is not None:
        zone_named(options.timezone)
    if options.encoding is not None:
        try:
            "0".encode(options.encoding).decode(options.encoding, "replace")
        except (LookupError, ValueError):
            raise RecordingError(
                f"--encoding {options.encoding!r} is not a known text encoding; "
                "give one such as utf-8, utf-16 or cp1252"
            ) from None
    require_units(options, (*POWER_UNITS, *FREQUENCY_UNITS))
    conditions(options)
    try:
        sentinels(options.missing)
    except ValueError:
        cause = "is not a number; give one such as -999"
        raise RecordingError(f"--missing {options.missing!r} {cause}") from None


def require_units(options: ReadOptions, choices: Sequence[str]) -> None:
    if any(unit not in map(str.lower, choices) for unit in _units(options)):
        raise RecordingError(f"--unit {options.unit!r} is not one of {', '.join(choices)}")


def unit_among(options: ReadOptions, choices: Sequence[str]) -> str | None:
    """In lower case. A log with a power and a frequency may be given both: `kW,mhz`."""
    return next((unit for unit in _units(options) if unit in map(str.lower, choices)), None)


def _units(options: ReadOptions) -> list[str]:
    return [unit.strip() for unit in options.unit.lower().split(",")] if options.unit else []


def conditions(options: ReadOptions) -> list[tuple[str, str]]:
    """The columns and values in `--where Device=2,Phase=L1`."""
    parts = re.split(r",(?=[^,=]+=)", options.where) if options.where else []
    if any("=" not in part for part in parts):
        raise RecordingError(
            f"--where {options.where!r} needs a column and a value, as in Device=2"
        )
    return [(name.strip(), value.strip()) for name, _, value in (p.partition("=") for p in parts)]


def refuse_given(options: ReadOptions, names: Sequence[str], why: str) -> None:
    """An option that would change nothing must not seem to have been followed."""
    for name in names:
        if getattr(options, name):
            raise RecordingError(f"{flag(name)} does not apply, as {why}; leave it out")
