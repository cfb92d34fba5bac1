"""The options that name a period of the store."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Annotated

import typer

from gateway.cli.outcome import CommandError

_FORMS = "a date, a time such as 2030-01-31T12:00Z, or a span before now such as 90m, 2h or 7d"
_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}

From = Annotated[str | None, typer.Option("--from", help=f"The period's start: {_FORMS}.")]
To = Annotated[str | None, typer.Option("--to", help="The period's end, which it leaves out.")]


def period(
    start: str | None, end: str | None, zone: tzinfo
) -> tuple[datetime | None, datetime | None]:
    """A time without a zone is in the site's."""
    now = datetime.now(UTC)
    first, last = _moment("--from", start, zone, now), _moment("--to", end, zone, now)
    if first and last and first >= last:
        raise CommandError("--to must be after --from; a date alone is that day's first moment")
    return first, last


def _moment(option: str, text: str | None, zone: tzinfo, now: datetime) -> datetime | None:
    if text is None:
        return None
    try:
        if span := re.fullmatch(r"-?(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text.strip()):
            return now - timedelta(seconds=float(span[1]) * _UNITS_S[span[2]])
        found = now if text.strip() == "now" else datetime.fromisoformat(text.strip().upper())
        return found.replace(tzinfo=found.tzinfo or zone).astimezone(UTC)
    except (ValueError, OverflowError):
        raise CommandError(f'{option}: "{text}" is not {_FORMS}') from None
