"""What a forecast learns from: a site's store, a CSV of power, and a CSV of weather."""

from datetime import datetime
from pathlib import Path

from gateway.analysis.forecast import from_csv
from gateway.analysis.forecast.periods import Periods, means
from gateway.analysis.recordings import ReadOptions, RecordingError, advising, respelt
from gateway.cli.recording_options import tell
from gateway.config.forecast import ForecastSettings
from gateway.config.site import Site
from gateway.control.spec import WEATHER_KINDS
from gateway.store.files import database_path
from gateway.store.history import History

EVERY = 30
"""One sample in this many is plenty for a mean over a quarter of an hour."""


def of_site(site: Site, since: datetime | None, step_s: int) -> dict[str, Periods]:
    names = [name for name, der in site.settings.ders.items() if der.kind in WEATHER_KINDS]
    state_dir = site.settings.site.state_dir
    if not names or not database_path(state_dir).exists():
        return {name: means([], step_s) for name in names}
    with History(state_dir) as history:
        return {
            name: means(
                history.series([("ders", name, "available_kw")], since, every=EVERY), step_s
            )
            for name in names
        }


def power(path: Path, options: ReadOptions, step_s: int) -> Periods:
    periods, notes = from_csv.power(path, options, step_s)
    tell(notes)
    return periods


def weather(
    named: Path | None, usual: ForecastSettings, options: ReadOptions, step_s: int
) -> Periods | None:
    """The site's own file may be late or broken, and the day must be forecast all the same."""
    if (path := named or usual.weather_file) is None:
        return None
    options = options if named else options.over(usual.weather_options)
    try:
        with advising("weather_"):
            periods, notes = from_csv.weather(path, options, step_s)
    except RecordingError as error:
        if named:
            raise
        tell([f"{error} (for the daemon, set it as a key under [forecast.weather_options])"])
        return means([], step_s)
    tell(respelt(note, "weather_") for note in notes)
    return periods
