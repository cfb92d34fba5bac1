"""The output folder. Hours of live tests are never overwritten, and can be taken up again."""

import json
from pathlib import Path

from pydantic import BaseModel, ValidationError

from gateway.analysis.prequal.logs import judge_log
from gateway.analysis.prequal.plan import plan
from gateway.analysis.prequal.report import report
from gateway.analysis.prequal.results import Results
from gateway.cli.outcome import CommandError, written_whole

RESULTS, REPORT = "results.json", "report.html"


class _Product(BaseModel):
    tested_kw: float
    fingerprint: str | None = None


class _Earlier(BaseModel):
    site: str
    source: str
    products: dict[str, _Product]
    logs: dict[str, str]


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


def save(folder: Path, results: Results) -> None:
    with written_whole(folder / RESULTS) as file:
        file.write(json.dumps(results.as_json(), indent=2) + "\n")
    with written_whole(folder / REPORT) as file:
        file.write(report(results))


def _earlier(path: Path) -> _Earlier | None:
    try:
        return _Earlier.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError:
        raise CommandError(f"{path}: is not from a prequalification; give another --out") from None


def _resume(folder: Path, earlier: _Earlier, results: Results) -> list[Path]:
    """Returns the logs that were made with other settings, and prove nothing of these."""
    tested_kw = {name: product.tested_kw for name, product in earlier.products.items()}
    for what, then, now in (
        ("site", earlier.site, results.site),
        ("kind of run", earlier.source, results.source),
        ("capacity", tested_kw, dict(results.subject.sold_kw)),
    ):
        if then != now:
            raise CommandError(f"{folder}: cannot be resumed: the {what} was {then}, and is {now}")
    outdated = []
    for trial in plan(results.subject):
        if not (log := folder / Path(earlier.logs.get(trial.name, "")).name).is_file():
            continue
        tested = earlier.products[trial.product].fingerprint
        if tested in (None, results.subject.fingerprints[trial.product]):
            results.outcomes[trial.name] = judge_log(results.subject, [trial], log)[0]
        else:
            outdated.append(log)
    return outdated
