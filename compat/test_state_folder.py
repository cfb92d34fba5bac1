"""Each version gets its own copy of what the release wrote; today's must find all of it."""

from types import SimpleNamespace

import pytest

from compat.cabinet import FOUND_MODE, Cabinet, mode, uplink
from compat.comparison import lost_values, rows
from compat.crashed_site import BASELINE_KW, run_and_crash, stored
from compat.program import eventually

EVENTS = "SELECT seq, time_ms, kind, code, subject, message FROM events ORDER BY seq"
KINDS = ("samples", "events")


@pytest.fixture(scope="module")
def crashed(old, tmp_path_factory):
    with Cabinet(old) as cabinet:
        yield run_and_crash(old, cabinet, tmp_path_factory.mktemp("crashed"))


@pytest.fixture
def copy(crashed, tmp_path):
    with uplink(tmp_path) as (broker, _):
        yield lambda name="site": crashed.copy(tmp_path / name, broker)


@pytest.fixture(scope="module")
def written(crashed, tmp_path_factory):
    """Read from a copy of its own, since opening a database folds its log in."""
    with uplink(folder := tmp_path_factory.mktemp("written")) as (broker, _):
        site = crashed.copy(folder, broker)
    last = {kind: stored(site, f"SELECT max(seq) FROM {kind}")[0][0] for kind in KINDS}
    return SimpleNamespace(last=last, events=stored(site, EVENTS))


def is_in_control(status):
    return status["orders"] and status["frequency_hz"] and status["power_kw"]


def restart(program, crashed, written, folder):
    with uplink(folder) as (broker, aggregator):
        site = crashed.copy(folder, broker)

        def has_gone_on():
            newest = {k: max((e["seq"] for e in aggregator.records(k)), default=0) for k in KINDS}
            return all(newest[kind] > written.last[kind] for kind in KINDS)

        with program.running("run", site):
            aggregator.wait_online()
            eventually(has_gone_on, "new samples and events")
            eventually(lambda: crashed.cabinet.bess.setpoints, "a setpoint")
            status = program.wait_status(site, is_in_control, "the orders to resume")
            # Only now, or a gateway that had lost its orders would be given them again.
            answers = [aggregator.command(each) for each in crashed.commands]
            return SimpleNamespace(
                site=site,
                answers=answers,
                shrunk=aggregator.command(crashed.commands[-1] | {"capacity_kw": 1}),
                status=status,
                forecast=aggregator.first("forecast"),
                streams={batch["stream"] for kind in KINDS for batch in aggregator.payloads(kind)},
                sent={k: {each["seq"]: each for each in aggregator.records(k)} for k in KINDS},
                spare_writes=list(crashed.cabinet.spare.writes),
            )


@pytest.fixture(scope="module")
def before(old, crashed, written, tmp_path_factory):
    return restart(old, crashed, written, tmp_path_factory.mktemp("before"))


@pytest.fixture(scope="module")
def after(new, crashed, written, tmp_path_factory):
    return restart(new, crashed, written, tmp_path_factory.mktemp("after"))


def exported(program, site, *options):
    program.run("export", site, "--out", out := site.with_name("export.csv"), *options)
    return rows(out.read_text())


def test_history_and_detail_export_the_same_rows(old, new, copy, written):
    had = exported(old, copy("old"))
    assert len(had) > 2 * written.last["samples"], "the 10 Hz rows are missing"
    assert lost_values(had, exported(new, copy("new"))) == []


def test_its_database_and_its_own_export_give_one_report(old, new, copy):
    site = copy()
    exported(old, site)
    stored, written = (
        new.json("report", each, "--out", site.with_name("report"))["products"]
        for each in (site, site.with_name("export.csv"))
    )
    assert stored
    assert stored == written


def test_disturbances_are_listed_the_same(old, new, copy):
    had = old.json("export", copy("old"), "--disturbances")
    assert lost_values(had, new.json("export", copy("new"), "--disturbances")) == []


def test_history_is_whole_after_todays_daemon_has_written_to_it(old, new, copy, written, after):
    had = exported(old, copy())
    assert lost_values(had, exported(new, after.site)[: len(had)]) == []
    assert stored(after.site, EVENTS)[: len(written.events)] == written.events


@pytest.mark.parametrize("kind", KINDS)
def test_outbox_is_sent_from_where_it_stopped(before, after, written, kind):
    unsent = {seq: each for seq, each in before.sent[kind].items() if seq <= written.last[kind]}
    assert min(unsent) > 1, "the release should have sent some, and not all"
    assert min(after.sent[kind]) == min(unsent)
    assert lost_values(unsent, after.sent[kind]) == []


@pytest.mark.parametrize("kind", KINDS)
def test_seq_continues_in_the_same_stream(crashed, after, kind):
    assert after.streams == {crashed.stream}
    numbers = list(after.sent[kind])
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


def test_open_orders_resume_and_a_cancelled_one_does_not(crashed, after):
    had, has = ({each["id"]: each for each in run.status["orders"]} for run in (crashed, after))
    assert had.keys() == has.keys() == {"running", "sold"}
    assert lost_values(had, has) == []
    assert after.status["orders_waiting"] == crashed.status["orders_waiting"] == 2
    assert after.status["baseline_kw"] == pytest.approx(BASELINE_KW)
    assert after.status["products"]["fcr_d_down"]["sold_kw"] == 15


def test_repeated_id_gets_its_first_answer(crashed, after):
    assert lost_values(crashed.answers, after.answers) == []
    assert "id_reused" not in [each.get("code") for each in after.answers]


def test_refused_id_stays_refused_even_where_it_would_now_fit(after):
    assert after.shrunk["status"] == "rejected"


def test_lock_out_holds(after):
    assert ("locked_out", "spare") in [(a["code"], a["subject"]) for a in after.status["alarms"]]
    assert after.spare_writes == []


def test_stored_forecast_is_published_again(crashed, after):
    assert lost_values(crashed.forecast, after.forecast) == []


def test_nothing_is_set_aside_as_damaged(after):
    codes = [each["code"] for each in after.status["alarms"]]
    assert [code for code in codes if code.startswith(("store_", "orders_", "detail_"))] == []
    assert list(after.site.parent.rglob("*corrupt*")) == []


def test_stopping_restores_what_the_old_daemon_found(new, crashed, copy):
    with new.running("run", site := copy()):
        eventually(lambda: crashed.cabinet.bess.setpoints, "a setpoint")
        new.wait_status(site, is_in_control, "the orders to resume")
    assert mode(crashed.cabinet.bess) == FOUND_MODE


@pytest.mark.parametrize("site_file", ["whole", "broken"])
def test_release_restores_what_the_old_daemon_found(new, crashed, copy, site_file):
    site = copy()
    if site_file == "broken":
        site.write_text("[site")
    new.run("release", site)
    assert mode(crashed.cabinet.bess) == FOUND_MODE
    assert crashed.cabinet.bess.setpoint_kw == 0
    assert crashed.cabinet.spare.writes == []
