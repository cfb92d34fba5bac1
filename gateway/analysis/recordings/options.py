"""What a user can say about a file that does not say it itself."""

from dataclasses import dataclass

from gateway.analysis.recordings.errors import RecordingError
from gateway.analysis.recordings.zones import zone_named


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Each field is the command-line option of the same name."""

    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_column: str | None = None

    def __post_init__(self) -> None:
        require_choice("--date-order", self.date_order, ("dmy", "mdy"))
        require_choice("--decimal", self.decimal, ("point", "comma"))
        if self.timezone is not None:
            zone_named(self.timezone)
        if self.encoding is not None:
            try:
                "0".encode(self.encoding)
            except (LookupError, ValueError):
                raise RecordingError(
                    f"--encoding {self.encoding!r} is not a known text encoding; "
                    "give one such as utf-8, utf-16 or cp1252"
                ) from None


def require_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise RecordingError(f"{option} {value!r} is not one of {', '.join(choices)}")
