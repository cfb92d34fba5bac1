import json
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from gateway.analysis.prequal.conditions import REFUSED
from gateway.analysis.prequal.logs import judge_log
from gateway.analysis.prequal.pack.contents import Pack
from gateway.analysis.prequal.pack.operation import Operation
from gateway.analysis.prequal.plan import Subject, Trial, plan, start_soc_pct
from gateway.analysis.prequal.recorder import Recorder
from gateway.analysis.prequal.results import SIMULATED, Outcome, Results, Source
from gateway.analysis.prequal.trace import LogError
from gateway.analysis.recordings import ReadOptions, RecordingError
from gateway.analysis.tso_log import OPERATION
from gateway.cli.outcome import FAILED, CommandError, JsonOption, SiteArgument
from gateway.cli.prove import prequalify_view as view
from gateway.cli.prove.prequalify_folder import (
    REPORT,
    bring_up_to_date,
    keep_logs,
    open_folder,
    save,
    save_unfinished,
)
from gateway.cli.prove.prequalify_folder import as_json as folder_json
from gateway.cli.prove.prequalify_live import ChargeError, LiveRig, run_live
from gateway.cli.prove.prequalify_pack import gather, with_statements
from gateway.cli.prove.prequalify_subject import (
    capacities_kw,
    chosen_trials,
    loads_kw,
    min_capacities_kw,
    subject_of,
)
from gateway.cli.recording_options import PANEL, reads_recordings, tell
from gateway.config.measuring import MIN_LAG_S, reading_age_s
from gateway.config.site import Site, load_site
from gateway.flexframe.records import rfc3339
from gateway.local_api.requests import GetStatus
from gateway.uplink.local import DaemonError, ask
from hil.simulation import prequal_rig


def _of_the_pack(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="The application")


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
    min_capacity: Annotated[
        list[str] | None,
        typer.Option(metavar="PRODUCT=KW", help="Test at high droop too, for a range of bids."),
    ] = None,
    high_load: Annotated[
        float | None, typer.Option(metavar="KW", help="Test on this baseline, and on --low-load.")
    ] = None,
    low_load: Annotated[
        float | None, typer.Option(metavar="KW", help="Test on this baseline, and on --high-load.")
    ] = None,
    generator: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="A signal generator feeds this meter. Repeatable."),
    ] = None,
    hour: Annotated[
        list[str] | None,
        _of_the_pack("TIME", "When the hour of real operation starts. Repeatable."),
    ] = None,
    applicant: Annotated[str | None, _of_the_pack("NAME", "Who applies.")] = None,
    area: Annotated[str | None, _of_the_pack("ZONE", "The bidding zone, such as SE3.")] = None,
    cover_letter: Annotated[Path | None, _of_the_pack("FILE", "It is copied into DIR.")] = None,
    agreed_log_hz: Annotated[
        float | None, _of_the_pack("HZ", "The slower rate of test logs that the TSO allows.")
    ] = None,
    tested_on: Annotated[
        str | None, _of_the_pack("DATE", "When the logs that have no date were made.")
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
    loaded = with_statements(
        load_site(site),
        applicant=applicant,
        area=area,
        cover_letter=cover_letter,
        agreed_log_hz=agreed_log_hz,
    )
    sold_kw = capacities_kw(loaded, capacity or [])
    min_kw = min_capacities_kw(sold_kw, min_capacity or [])
    subject = subject_of(loaded, sold_kw, simulate, min_kw, loads_kw(loaded, high_load, low_load))
    trials = chosen_trials(subject, test or [])
    if show_list:
        _list(subject, trials, as_json)
        return
    if out is None:
        raise CommandError("give --out DIR, the folder for the logs and the report")
    fed = generator or []
    _check_usage(loaded, subject, bool(logs), simulate, resume, fed)
    pack = gather(loaded, subject, hour or [], tested_on)
    source: Source = "logs" if logs else "simulated" if simulate else "live"
    name = loaded.settings.site.id
    results = Results(name, source, subject, rfc3339(time.time()), version("dergate"), asked=trials)
    try:
        files = list(_log_files(logs or []))
        judged = _judge_logs(results, trials, files, logs or [], options, frequency_column)
        outdated = open_folder(out, results, resume, files)
        keep_logs(out, results, judged, files)
        done = {name for name, each in results.outcomes.items() if not each.unshown}
        done -= results.failed_tests()
        left = [] if logs else [trial for trial in trials if trial.name not in done]
        if left and source == "live":
            _confirm(loaded, subject, left, fed, yes)
        bring_up_to_date(out, results, pack, outdated)
        if left:
            _run(pack, results, left, fed, out)
    except (RecordingError, LogError) as error:
        raise CommandError(error) from None
    except OSError as error:
        raise CommandError(f"{error.filename or out}: {error.strerror}") from None
    save(out, results, pack)
    if as_json:
        print(json.dumps(folder_json(results, pack)))
    else:
        print(
            *view.result_lines(results),
            *view.pack_lines(results, pack),
            f"Report: {out / REPORT}",
            sep="\n",
        )
    if results.stopped:
        raise CommandError(f"{results.stopped}; --resume runs what is left", FAILED)
    is_hour_bad = any(isinstance(h, Operation) and not h.passed for h in pack.hours.values())
    raise typer.Exit(0 if results.tests_passed and not (hour and is_hour_bad) else FAILED)


def _check_usage(
    site: Site, subject: Subject, logs: bool, simulate: bool, resume: bool, fed: Sequence[str]
) -> None:
    if logs and (simulate or resume):
        raise CommandError("--logs runs no test, so it goes with neither --simulate nor --resume")
    if not (logs or subject.measurement_lag_s):
        raise CommandError(
            f"{site.path}: tso.measurement_lag_s: an injected signal skips the meter, and no "
            f"meter's lag is under {MIN_LAG_S:g} s; give its real lag, or leave the key out"
        )
    if fed and (logs or simulate):
        raise CommandError("--generator is for live tests, so not for --simulate or --logs")
    if not {*fed} <= {*(sources := site.settings.frequency.sources)}:
        raise CommandError(f"--generator: the frequency sources are {', '.join(sources)}")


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
            yield from sorted(p for p in found if f"_{OPERATION}_" not in p.name)
        else:
            raise CommandError(f"{path}: holds no .csv file")


def _judge_logs(
    results: Results,
    trials: Sequence[Trial],
    files: Sequence[Path],
    named: Sequence[Path],
    options: ReadOptions,
    frequency_column: str | None,
) -> dict[str, Path]:
    """Gives each test's file. A folder may hold the logs of tests that were not asked for."""
    subject, judged = results.subject, {}
    for file in dict.fromkeys(files):
        among_others = file not in named and len(trials) < len(plan(subject))
        found = judge_log(subject, trials, file, options, frequency_column, tell, among_others)
        for outcome in found:
            name = outcome.trial.name
            if (other := results.outcomes.setdefault(name, outcome)) is not outcome:
                raise CommandError(f"{file}: is a second log of {name}; give it or {other.log}")
            judged[name] = file
    if files and not judged:
        raise CommandError(f"{named[0]}: holds no log of the tests that --test names")
    return judged


def _run(pack: Pack, results: Results, trials: list[Trial], fed: Sequence[str], out: Path) -> None:
    site, subject, live = pack.site, results.subject, results.source == "live"
    tso, age_s = site.settings.tso, max((reading_age_s(site, name) for name in fed), default=None)
    resource = (tso.resource or site.settings.site.id) + ("" if live else SIMULATED)
    recorder = Recorder(out, resource, tso.area, tso.timezone, live, subject.power, age_s)
    progress = view.Progress(trials)
    if live:
        outcomes = run_live(LiveRig(site, fed), subject, trials, recorder, progress)
    else:
        outcomes = prequal_rig.simulate(site, subject, trials, recorder, time.time() // 60 * 60)
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    try:
        for outcome in outcomes:
            _keep(out, results, pack, outcome)
            progress.finish(outcome)
    except KeyboardInterrupt:
        results.stopped = "Stopped: interrupted"
    except (DaemonError, ChargeError, LogError) as error:
        results.stopped = f"Stopped: {error}"
    finally:
        outcomes.close()
        progress.close()
        for name in dict.fromkeys(fed):
            advice = f"connect it to the grid again, and run `dergate trust {site.path} {name}`"
            print(f"No reserve follows {name} until you {advice}.", file=sys.stderr)


def _keep(out: Path, results: Results, pack: Pack, outcome: Outcome) -> None:
    earlier = results.outcomes.get(outcome.trial.name)
    results.outcomes[outcome.trial.name] = outcome
    if earlier and earlier.log != outcome.log:
        (out / earlier.log).replace(out / f"{earlier.log}.failed")
    if results.source == "live":
        save_unfinished(out, results, pack)


def _confirm(
    site: Site, subject: Subject, trials: Sequence[Trial], fed: Sequence[str], yes: bool
) -> None:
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
    if fed:
        warning += f" The DERs will follow whatever the generator shows at {', '.join(fed)}."
        if {*fed} == {*site.settings.frequency.sources}:
            warning += " No source is left to watch the grid, so no disturbance will end a test."
    print(*view.plan_lines(subject, trials), warning, sep="\n", file=sys.stderr)
    if unmet := view.failure_lines(conditions):
        print("Whatever the tests show, the site cannot pass:", *unmet, sep="\n", file=sys.stderr)
    if not yes and not sys.stdin.isatty():
        raise CommandError("live tests need confirmation: give --yes, or use a terminal")
    if not yes and not typer.confirm("Start?", err=True):
        raise CommandError("no test was run", FAILED)
