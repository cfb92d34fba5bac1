"""The options that settle an ambiguous recording, the same for every command that reads one."""

from typing import Annotated, Literal

import typer

from gateway.analysis.recordings import FREQUENCY_UNITS

_PANEL = "Reading the recording"

Timezone = Annotated[
    str | None,
    typer.Option(
        help="Zone of stamps with no offset, such as Europe/Helsinki. Default: UTC.",
        rich_help_panel=_PANEL,
    ),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None,
    typer.Option(help="Whether 01/02 is day/month or month/day.", rich_help_panel=_PANEL),
]
Decimal = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The decimal mark.", rich_help_panel=_PANEL)
]
Encoding = Annotated[
    str | None, typer.Option(help="The text encoding, such as cp1250.", rich_help_panel=_PANEL)
]
TimeColumn = Annotated[
    str | None, typer.Option(help="The time column's heading.", rich_help_panel=_PANEL)
]
FrequencyColumn = Annotated[
    str | None, typer.Option(help="The frequency column's heading.", rich_help_panel=_PANEL)
]
Unit = Annotated[
    str | None,
    typer.Option(help=f"One of {', '.join(FREQUENCY_UNITS)}.", rich_help_panel=_PANEL),
]
