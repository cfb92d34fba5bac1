import asyncio
import json
import re
import signal
import sys
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from aggregator.settings import PoolFile
from gateway.cli.outcome import FAILED, CommandError, JsonOption
from gateway.config import toml_file
from gateway.config.mqtt import CredentialError
from gateway.daemon.lock import AlreadyRunningError, StateDirError, claim
from gateway.daemon.logs import logging_to_stderr

pool = typer.Typer(help="The aggregator's side: pool many gateways.", no_args_is_help=True)


def _need(*packages: str) -> None:
    needed = "alembic", "fastapi", "fastapi_offline", "highspy", "psycopg", "uvicorn", *packages
    if not all(map(find_spec, needed)):
        raise CommandError('the pool needs its extra: pip install "dergate[pool]"')


@pool.command()
def run(
    file: Annotated[Path | None, typer.Argument(metavar="[POOL]", help="A pool file.")] = None,
    broker: Annotated[
        str | None, typer.Option(help="In place of a file: the broker's URL.")
    ] = None,
) -> None:
    """Find the sites, store their samples, serve the API, and dispatch accepted orders."""
    _need()
    from aggregator.app import Pool
    from aggregator.store.database import DatabaseError

    if (file is None) == (broker is None):
        raise CommandError("give a pool file, or --broker mqtt://127.0.0.1:1883")
    try:
        settings = (
            toml_file.load(file, PoolFile)
            if file
            else PoolFile.model_validate({"mqtt": {"url": broker}})
        )
    except ValidationError as error:
        raise CommandError(
            f"--broker: {error.errors()[0]['msg'].removeprefix('Value error, ')}"
        ) from None
    # uvicorn raises a signal again once it has stopped, and that must not cut the winding up short.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    try:
        with claim(settings.pool.state_dir), logging_to_stderr("pool"):
            (running := Pool(settings)).serve()
    except (CredentialError, StateDirError, DatabaseError) as error:
        raise CommandError(f"the pool cannot start: {error}") from None
    except (AlreadyRunningError, OSError) as error:
        raise CommandError(f"the pool cannot start: {error}", FAILED) from None
    raise typer.Exit(running.has_failed)


@pool.command()
def ingest(
    file: Annotated[Path, typer.Argument(metavar="POOL", help="The pool's file.")],
    name: Annotated[str, typer.Option(help="Its own, and the same at each start.")],
    retire: Annotated[
        bool, typer.Option("--retire", help="Store what is queued under this name, and give it up.")
    ] = False,
) -> None:
    """Store a share of the samples. Run several, on any machines that reach the database."""
    _need()
    from aggregator.ingest import Ingest
    from aggregator.store.database import DatabaseError

    if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
        raise CommandError("--name: write up to 32 letters, digits, _ and -")
    settings, stop = toml_file.load(file, PoolFile), threading.Event()
    try:
        with logging_to_stderr("ingest"):
            running = Ingest(settings, name, retire)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: stop.set())
            running.run(stop)
    except (CredentialError, DatabaseError) as error:
        raise CommandError(f"the ingest process cannot start: {error}") from None


@pool.command()
def move(
    file: Annotated[Path, typer.Argument(metavar="POOL", help="A pool file with pool.database.")],
    as_json: JsonOption = False,
) -> None:
    """Move a stopped pool's pool.db to PostgreSQL. If it is interrupted, run it again."""
    _need()
    from aggregator.store import move as moving
    from aggregator.store.database import DatabaseError

    table = toml_file.load(file, PoolFile).pool
    if not table.database_url:
        raise CommandError(f'{file}: pool.database: is missing; add "postgresql://user@host/name"')
    try:
        with claim(table.state_dir), logging_to_stderr("pool"):
            counts = moving.move(table.state_dir, table.database_url)
    except (AlreadyRunningError, StateDirError, DatabaseError) as error:
        raise CommandError(f"the database was not moved: {error}", FAILED) from None
    outcome = "moved {records} records and {samples} samples; the file is now "
    print(json.dumps(counts) if as_json else outcome.format(**counts) + moving.MOVED_NAME)


@pool.command()
def demo(
    sites: Annotated[int, typer.Option(min=2, max=50, help="Each is a real daemon.")] = 5,
    seconds: Annotated[float, typer.Option(min=5, max=86400, help="The order's length.")] = 30,
    as_json: JsonOption = False,
) -> None:
    """Pool emulated sites, order power, and cut one site's link for a while."""
    _need("amqtt")
    from hil.demos import pool as bench

    def say(text: str) -> None:
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        found = asyncio.run(bench.run(sites, seconds, say))
    except* bench.DemoError as errors:
        raise CommandError(errors.exceptions[0], FAILED) from None
    outcome = "delivered {delivered_pct} % of {requested_kw} kW; {sites_online} sites are online"
    print(json.dumps(found) if as_json else outcome.format(**found))
