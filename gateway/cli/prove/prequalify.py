import json
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from gateway.analysis.prequal.conditions import REFUSED
from gateway.analysis.prequal.logs import judge_log
from gateway.analysis.prequal.plan import Subject, Trial, start_soc_pct
from gateway.analysis.prequal.recorder import Recorder
from gateway.analysis.prequal.results import SIMULATED, Outcome, Results, Source
from gateway.analysis.prequal.trace import LogError
from gateway.analysis.recordings import ReadOptions, RecordingError
from gateway.cli.outcome import FAILED, CommandError, JsonOption, SiteArgument
from gateway.cli.prove import prequalify_view as view
from gateway.cli.prove.prequalify_folder import REPORT, open_folder, save
from gateway.cli.prove.prequalify_live import ChargeError, LiveRig, run_live
from gateway.cli.prove.prequalify_subject import capacities_kw, chosen_trials, subject_of
from gateway.cli.recording_options import PANEL, reads_recordings, tell
from gateway.config.measuring import MIN_LAG_S
from gateway.config.site import Site, load_site
from gateway.flexframe.records import rfc3339
from gateway.local_api.requests import GetStatus
from gateway.uplink.local import DaemonError, ask
from hil.simulation import prequal_rig


@reads_recordings
def prequalify(
    site: SiteArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the logs and the report.")
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Test the DERs' models, on virtual time.")
    ] = False,
    logs: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Judge this log, or folder of logs. Repeatable."),
    ] = None,
    test: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this test, or this product's. Repeatable."),
    ] = None,
    capacity: Annotated[
        list[str] | None,
        typer.Option(metavar="PRODUCT=KW", help="Test this, not what is sold. Repeatable."),
    ] = None,
    show_list: Annotated[bool, typer.Option("--list", help="Only list the tests.")] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the tests in DIR that passed; run the rest.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Move real power without asking.")] = False,
    as_json: JsonOption = False,
    frequency_column: Annotated[
        str | None, typer.Option(help="The frequency's heading in the logs.", rich_help_panel=PANEL)
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Run the TSO's tests on the real DERs or their models, or judge logs of them."""
    loaded = load_site(site)
    subject = subject_of(loaded, capacities_kw(loaded, capacity or []), simulate)
    trials = chosen_trials(subject, test or [])
    if show_list:
        _list(subject, trials, as_json)
        return
    if out is None:
        raise CommandError("give --out DIR, the folder for the logs and the report")
    if logs and (simulate or resume):
        raise CommandError("--logs runs no test, so it goes with neither --simulate nor --resume")
    if not (logs or subject.measurement_lag_s):
        raise CommandError(
            f"{site}: tso.measurement_lag_s: an injected signal skips the meter, and no meter's "
            f"lag is under {MIN_LAG_S:g} s; give its real lag, or leave the key out"
        )
    source: Source = "logs" if logs else "simulated" if simulate else "live"
    name = loaded.settings.site.id
    results = Results(name, source, subject, rfc3339(time.time()), version("dergate"), asked=trials)
    try:
        files = list(_log_files(logs or []))
        _judge_logs(results, trials, files, options, frequency_column)
        outdated = open_folder(out, results, resume, files)
        if not logs:
            done = {name for name, each in results.outcomes.items() if not each.unshown}
            left = [t for t in trials if t.name not in done - results.failed_tests()]
            if left and source == "live":
                _confirm(loaded, subject, left, yes)
            for log in outdated:
                log.replace(f"{log}.outdated")
            _run(loaded, results, left, out)
    except (RecordingError, LogError) as error:
        raise CommandError(error) from None
    except OSError as error:
        raise CommandError(f"{error.filename or out}: {error.strerror}") from None
    save(out, results)
    if as_json:
        print(json.dumps(results.as_json()))
    else:
        print(*view.result_lines(results), f"Report: {out / REPORT}", sep="\n")
    if results.stopped:
        raise CommandError(f"{results.stopped}; --resume runs what is left", FAILED)
    raise typer.Exit(0 if results.tests_passed else FAILED)


def _list(subject: Subject, trials: Sequence[Trial], as_json: bool) -> None:
    tests = [
        {
            "name": t.name,
            "least_s": view.min_duration_s([t]),
            "start_soc_pct": start_soc_pct(subject, t),
        }
        for t in trials
    ]
    print(json.dumps({"tests": tests}) if as_json else "\n".join(view.plan_lines(subject, trials)))


def _log_files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
        elif found := [p for p in path.glob("[!.]*") if p.suffix.lower() == ".csv"]:
            yield from sorted(found)
        else:
            raise CommandError(f"{path}: holds no .csv file")


def _judge_logs(
    results: Results,
    trials: Sequence[Trial],
    files: Sequence[Path],
    options: ReadOptions,
    frequency_column: str | None,
) -> None:
    for file in dict.fromkeys(files):
        for outcome in judge_log(results.subject, trials, file, options, frequency_column, tell):
            name = outcome.trial.name
            if (other := results.outcomes.setdefault(name, outcome)) is not outcome:
                raise CommandError(f"{file}: is a second log of {name}; give it or {other.log}")


def _run(site: Site, results: Results, trials: list[Trial], out: Path) -> None:
    tso, subject, live = site.settings.tso, results.subject, results.source == "live"
    resource = (tso.resource or site.settings.site.id) + ("" if live else SIMULATED)
    recorder = Recorder(out, resource, tso.area, tso.timezone, live, subject.power)
    progress = view.Progress(trials)
    if live and trials:
        outcomes = run_live(LiveRig(site), subject, trials, recorder, progress)
    else:
        outcomes = prequal_rig.simulate(site, subject, trials, recorder, time.time() // 60 * 60)
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    try:
        for outcome in outcomes:
            _keep(out, results, outcome)
            progress.finish(outcome)
    except KeyboardInterrupt:
        results.stopped = "Stopped: interrupted"
    except (DaemonError, ChargeError, LogError) as error:
        results.stopped = f"Stopped: {error}"
    finally:
        outcomes.close()
        progress.close()


def _keep(out: Path, results: Results, outcome: Outcome) -> None:
    earlier = results.outcomes.get(outcome.trial.name)
    results.outcomes[outcome.trial.name] = outcome
    if earlier and earlier.log != outcome.log:
        (out / earlier.log).replace(out / f"{earlier.log}.failed")
    if results.source == "live":
        # Should this process die, what is on disk must not read as a finished run.
        save(out, replace(results, stopped="Not finished: the tests were still running"))


def _confirm(site: Site, subject: Subject, trials: Sequence[Trial], yes: bool) -> None:
    products = dict.fromkeys(trial.product for trial in trials)
    conditions = [each for product in products for each in subject.conditions[product]]
    if refused := view.failure_lines(each for each in conditions if each.id == REFUSED):
        raise CommandError(
            "\n".join(["no power is moved on a site with faults:", *refused]), FAILED
        )
    try:
        ask(site.settings.site.state_dir, GetStatus())
    except DaemonError as error:
        advice = f"`dergate run {site.path}` starts it, and --simulate needs none"
        raise CommandError(f"{error}; {advice}", FAILED) from None
    warning = f"This moves real power, and {site.settings.site.id} delivers no reserve meanwhile."
    print(*view.plan_lines(subject, trials), warning, sep="\n", file=sys.stderr)
    if unmet := view.failure_lines(conditions):
        print("Whatever the tests show, the site cannot pass:", *unmet, sep="\n", file=sys.stderr)
    if not yes and not sys.stdin.isatty():
        raise CommandError("live tests need confirmation: give --yes, or use a terminal")
    if not yes and not typer.confirm("Start?", err=True):
        raise CommandError("no test was run", FAILED)
