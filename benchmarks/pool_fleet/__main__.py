"""`python -m benchmarks.pool_fleet`: `day` on both databases, and then `live` on PostgreSQL."""

import argparse
import resource
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks import postgresql
from benchmarks.pool_fleet import day, live
from benchmarks.pool_fleet.sites import bodies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["day", "live"])
    parser.add_argument("--database", choices=["sqlite", "postgresql"])
    parser.add_argument("--sites", type=int, help="default: 1000 for day, and 5000 for live")
    parser.add_argument("--whole-day", action="store_true", help="copy the samples too: 9 to 15 GB")
    parser.add_argument("--seconds", type=int, default=100, help="of live")
    parser.add_argument("--ingest", type=int, default=2, help="processes; 0 leaves it to the pool")
    given, samples = parser.parse_args(), bodies()
    max_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    runs = [("day", "sqlite"), ("day", "postgresql"), ("live", given.database or "postgresql")]
    for part, kind in runs:
        if given.only not in (None, part) or given.database not in (None, kind):
            continue
        print(f"{part}, on {kind}:", flush=True)
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            server = stack.enter_context(postgresql.Server()) if kind == "postgresql" else None
            if part == "day":
                url = server.new_database() if server else None
                day.run(folder, url, samples, given.sites or 1000, given.whole_day)
            else:
                live.run(folder, server, samples, given.sites or 5000, given.seconds, given.ingest)


if __name__ == "__main__":
    main()
