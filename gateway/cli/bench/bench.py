import contextlib
import json
import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated, TextIO

import typer

from gateway.analysis.recordings import ReadOptions
from gateway.cli.outcome import FAILED, CommandError, JsonOption, SiteArgument, written_whole
from gateway.cli.recording_options import reads_recordings, tell
from gateway.config.errors import ConfigError, Problem
from gateway.config.site import Site, load_site
from hil.runs.junit import junit as as_junit
from hil.runs.plot import plot as as_page
from hil.runs.real_time import RunningSite
from hil.runs.result import Result
from hil.runs.run import run_scenario, unrunnable
from hil.scenario import Scenario, load_scenario


@reads_recordings
def bench(
    site: SiteArgument,
    scenario: Annotated[
        Path, typer.Argument(metavar="SCENARIO", help="What happens, and what is expected.")
    ],
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Run the controller on virtual time, not the daemon.")
    ] = False,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the verdicts as JUnit XML.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the plots as an HTML page.")
    ] = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Run a scenario on an emulated site, and judge its expectations on true values."""
    if plot and plot.suffix.lower() not in ("", ".html", ".htm"):
        raise CommandError(f"{plot}: the plot is an HTML page; end its name with .html")
    if plot and junit and plot.resolve() == junit.resolve():
        raise CommandError(f"{plot}: --plot and --junit need a file each")
    # An earlier run's verdicts must not outlive a run that cannot start.
    with contextlib.suppress(OSError):
        if junit and junit.is_file() and b"<testsuite" in junit.read_bytes()[:200]:
            junit.unlink()
    loaded = load_site(site)
    script = load_scenario(scenario, loaded, options=options, tell=tell)
    if problems := [Problem(scenario, *each) for each in unrunnable(loaded, script, virtual)]:
        raise ConfigError(*problems)
    inputs = [scenario, *loaded.files, *filter(None, (each.recording for each in script.frequency))]
    # Both are opened first, so that a wrong path does not cost a whole run.
    with _output(junit, inputs) as junit_file:
        with _output(plot, inputs) as plot_file:
            result = _run(loaded, script, virtual)
            if plot_file:
                plot_file.write(as_page(result, scenario.stem))
        if junit_file:
            junit_file.write(as_junit(result, scenario.stem))
    if result.error:
        print(result.log, end="", file=sys.stderr)
    # A name that the terminal cannot show must not turn a pass into a crash.
    text, encoding = json.dumps(_figures(result)) if as_json else str(result), sys.stdout.encoding
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    if not result.passed:
        raise typer.Exit(FAILED)


def _output(
    path: Path | None, inputs: list[Path]
) -> contextlib.AbstractContextManager[TextIO | None]:
    return written_whole(path, *inputs) if path else contextlib.nullcontext()


def _run(site: Site, script: Scenario, virtual: bool) -> Result:
    def introduce(running: RunningSite) -> None:
        watch = shlex.join(["dergate", "status", str(running.path), "--watch"])
        print(f"Running for {script.end_s:g} s. To follow it: {watch}", file=sys.stderr, flush=True)

    # asyncio unwinds in order on SIGINT, which stops the daemon and removes its folder.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        return run_scenario(site, script, virtual=virtual, on_start=introduce)
    except KeyboardInterrupt:
        raise CommandError("Interrupted: nothing was judged.", FAILED) from None


def _figures(result: Result) -> dict[str, object]:
    expectations = [
        verdict.expectation.model_dump()
        | {name: getattr(verdict, name) for name in verdict.__slots__ if name != "expectation"}
        for verdict in result.verdicts
    ]
    run = {"virtual": result.virtual, "duration_s": result.duration_s, "error": result.error}
    return {"passed": result.passed, **run, "expectations": expectations}
