"""The output folder. Hours of live tests are never overwritten, and can be taken up again."""

import json
import shutil
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from gateway.analysis import tso_log
from gateway.analysis.prequal.logs import judge_log
from gateway.analysis.prequal.pack.contents import GIVEN_LOGS, Pack, tested_s
from gateway.analysis.prequal.pack.hour import YEAR_S
from gateway.analysis.prequal.plan import plan
from gateway.analysis.prequal.report import report
from gateway.analysis.prequal.results import Results
from gateway.cli.outcome import CommandError, written_whole
from gateway.cli.prove.prequalify_pack import write_files

RESULTS, REPORT = "results.json", "report.html"


class _Product(BaseModel):
    tested_kw: float
    min_tested_kw: float | None = None
    fingerprint: str | None = None


class _Hour(BaseModel):
    log: str


class _Earlier(BaseModel):
    site: str
    source: str
    products: dict[str, _Product]
    logs: dict[str, str]
    loads_kw: tuple[float, ...] = ()
    operation: dict[str, _Hour | None] = {}


def open_folder(folder: Path, results: Results, resume: bool, inputs: list[Path]) -> list[Path]:
    """With `resume`, the earlier run's logs are judged again, into `results`.

    Returns those that are outdated.
    """
    folder.mkdir(parents=True, exist_ok=True)
    earlier = _earlier(folder / RESULTS)
    if resume:
        if earlier is None:
            raise CommandError(f"{folder}: holds no {RESULTS} to resume")
        return _resume(folder, earlier, results)
    if earlier and earlier.source == "live" and earlier.logs:
        raise CommandError(f"{folder}: holds live tests; give --resume, or another --out")
    if earlier and earlier.source == "simulated":
        if any(path.resolve().parent == folder.resolve() for path in inputs):
            raise CommandError(f"{folder}: holds the logs to be judged; give another --out")
        for name in earlier.logs.values():
            if name.endswith(".csv"):
                (folder / Path(name).name).unlink(missing_ok=True)
    return []


def keep_logs(folder: Path, results: Results, judged: dict[str, Path], inputs: list[Path]) -> None:
    """Copies the logs that were given into the pack, in place of an earlier run's copies."""
    earlier, given = _earlier(folder / RESULTS), {path.resolve() for path in inputs}
    copies = folder / GIVEN_LOGS
    for name in earlier.logs.values() if earlier and earlier.source == "logs" else ():
        if (copy := copies / Path(name).name).resolve() not in given:
            copy.unlink(missing_ok=True)
    for name, file in judged.items():
        if (copy := copies / file.name).resolve() == file.resolve():
            continue
        if any(other.name == file.name and other != file for other in judged.values()):
            copy = copies / f"{name}-{file.name}"
            results.outcomes[name] = replace(results.outcomes[name], log=copy.name)
        copies.mkdir(exist_ok=True)
        shutil.copyfile(file, copy)


def bring_up_to_date(folder: Path, results: Results, pack: Pack, outdated: list[Path]) -> None:
    """The files of an earlier run: its logs take the area and the test IDs that are known now."""
    earlier, is_changed = _earlier(folder / RESULTS), bool(outdated)
    write_files(folder, pack)
    for product, hour in earlier.operation.items() if earlier else ():
        if hour and pack.operation_logs.get(product, hour.log) != hour.log:
            (folder / Path(hour.log).name).unlink(missing_ok=True)
    for log in outdated:
        log.replace(f"{log}.outdated")
    for name, outcome in results.outcomes.items() if results.source != "logs" else ():
        log_name = tso_log.renamed(
            outcome.log, outcome.trial.test_type, pack.site.settings.tso.area
        )
        if log_name != outcome.log:
            (folder / outcome.log).replace(folder / log_name)
            results.outcomes[name], is_changed = replace(outcome, log=log_name), True
    if is_changed:
        save_unfinished(folder, results, pack)


def as_json(results: Results, pack: Pack) -> dict[str, Any]:
    return results.as_json() | pack.as_json(results)


def save_unfinished(folder: Path, results: Results, pack: Pack) -> None:
    """Should this process die, what is on disk must not read as a finished run."""
    save(folder, replace(results, stopped="Not finished: the tests were still running"), pack)


def save(folder: Path, results: Results, pack: Pack) -> None:
    with written_whole(folder / RESULTS) as file:
        file.write(json.dumps(as_json(results, pack), indent=2) + "\n")
    with written_whole(folder / REPORT) as file:
        file.write(report(results, pack))


def _earlier(path: Path) -> _Earlier | None:
    try:
        return _Earlier.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError:
        raise CommandError(f"{path}: is not from a prequalification; give another --out") from None


def _resume(folder: Path, earlier: _Earlier, results: Results) -> list[Path]:
    """Returns the logs that prove nothing: of other settings, of other tests, or too old."""
    tested_kw = {name: product.tested_kw for name, product in earlier.products.items()}
    min_kw = {name: p.min_tested_kw for name, p in earlier.products.items() if p.min_tested_kw}
    for what, then, now in (
        ("site", earlier.site, results.site),
        ("kind of run", earlier.source, results.source),
        ("capacity", tested_kw, dict(results.subject.sold_kw)),
        # Tests at high droop can be added to a run.
        ("minimum capacity", min_kw, {n: results.subject.min_kw.get(n) for n in min_kw}),
        ("high and low load", [*earlier.loads_kw], [*results.subject.loads_kw]),
    ):
        if then != now:
            raise CommandError(f"{folder}: cannot be resumed: the {what} was {then}, and is {now}")
    logs = {
        name: log
        for name, file in earlier.logs.items()
        if (log := folder / Path(file).name).is_file()
    }
    for trial in plan(results.subject):
        tested = earlier.products[trial.product].fingerprint
        if trial.name in logs and tested in (None, results.subject.fingerprints[trial.product]):
            outcome = judge_log(results.subject, [trial], logs[trial.name])[0]
            if (tested_s(outcome) or 0) > time.time() - YEAR_S:
                results.outcomes[trial.name] = outcome
    return [log for name, log in logs.items() if name not in results.outcomes]
