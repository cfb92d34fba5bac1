"""Times of day, in the site's time zone, as Unix times."""

from datetime import datetime, time, timedelta, tzinfo

from gateway.control.spec import Startup


def next_at(at: time, zone: tzinfo, after_s: float) -> float:
    today = datetime.fromtimestamp(after_s, zone).date()
    days = (today + timedelta(days=ahead) for ahead in range(3))
    moments = (datetime.combine(day, at, zone).timestamp() for day in days)
    return next(moment_s for moment_s in moments if moment_s > after_s)


def window(startup: Startup, zone: tzinfo, after_s: float) -> tuple[float, float]:
    """The earliest and the latest start of the first window that closes after that time."""
    latest_s = next_at(startup.latest, zone, after_s)
    closes = datetime.fromtimestamp(latest_s, zone)
    day = closes.date() - timedelta(days=startup.earliest > startup.latest)
    return min(datetime.combine(day, startup.earliest, zone).timestamp(), latest_s), latest_s
