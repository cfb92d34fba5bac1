"""The series of a group, against the rule worked out second by second from what was sent."""

import random
from statistics import fmean

import pytest

from aggregator.model import SAMPLED, Asset, Assignment, ControlArea, DataPoint
from aggregator.store import join, rollups
from aggregator.store.registry import RefusedError, Registry
from aggregator.store.series import resampled
from gateway.flexframe.records import rfc3339
from gateway.store.query import Query
from tests.aggregator.store.stored import store

T = 20_000 * 86400 - 120
"""Two minutes before a midnight."""
SITES = "abcdefg"


def fleet():
    chance, sent = random.Random(1), []
    for site in SITES:
        phase_s, stream = chance.choice([0, 0.5, chance.randrange(1000) / 1000]), "s"
        for n in range(240):
            stream = "t" if site == "b" and n > 100 else stream
            body = {key: round(chance.uniform(-50, 50), 3) for key in ("power_kw", "soc_pct")}
            body |= {"ders": {"x": {"power_kw": n}}} if n % 50 > 5 else {"power_kw": None}
            if chance.random() > 0.15:
                sent.append((site, stream, n + 1, T + n + phase_s, body))
    return sent


def by_the_rule(sent, members, start_s, length_s, step_s, points=()):
    near = {}
    for site, _, _, time_s, body in sent:
        for second in range(int(time_s - start_s) - 2, int(time_s - start_s) + 3):
            if (away_s := abs(start_s + second - time_s)) <= 1:
                near.setdefault((site, second), []).append((away_s, time_s, body))

    def value(asset, field, second):
        site, _, der = asset.partition(":")
        found = [each[2] for each in sorted(near.get((site, second), []), key=lambda e: e[:2])]
        found = [each.get("ders", {}).get(der, {}) if der else each for each in found]
        usual = next((each[field] for each in found if each.get(field) is not None), None)
        return dict(points).get((asset, field, second), usual)

    def joined(field, second):
        assets = {name for name, begins, ends in members if begins <= start_s + second < ends}
        assets -= {name for name in assets if ":" in name and name.split(":")[0] in assets}
        known = [v for name in assets if (v := value(name, field, second)) is not None]
        return (fmean if field == "soc_pct" else sum)(known) if known else None

    rows = []
    for first in range(0, length_s, step_s):
        seconds = range(first, min(first + step_s, length_s))
        steps = [
            [v for second in seconds if (v := joined(field, second)) is not None]
            for field in ("power_kw", "soc_pct")
        ]
        values = [how(each) if each else None for each in steps for how in (fmean, min, max)]
        rows.append(pytest.approx([max(map(len, steps)), *values], abs=2e-6))
    return rows


def answer(database, members, start_s, length_s, step_s):
    period = round(start_s * 1000), round((start_s + length_s) * 1000)
    query = Query(*period, step_s, ("power_kw", "soc_pct"), ("mean", "least", "greatest"))
    with Registry.opened(database) as registry:
        return [row[1:] for row in resampled(registry, members, query)]


@pytest.fixture
def pool(database, monkeypatch):
    monkeypatch.setattr(rollups, "COHORT_SITES", 3)
    monkeypatch.setattr(join, "_PART_S", 150)
    with Registry.opened(database, writes=True) as registry:
        for each in (*SAMPLED, ControlArea(ref="odd"), *(Asset(ref=site) for site in SITES)):
            registry.put(each)
        for site in SITES[::2]:
            registry.put(Assignment(ref=site, asset=site, control_area="odd"))
    return database


def test_the_answer_is_the_same_before_and_after_each_roll_up_and_late_sample(pool):
    sent, stored = fleet(), []
    late = [each for each in sent if each[0] == "g" or (each[0] == "c" and 59 < each[2] < 130)]
    everyone = [(site, 0, 1e12) for site in SITES]
    changing = [("a", 0, T + 90.5), ("a", T + 80, T + 100), ("a:x", 0, 1e12), *everyone[1:5]]
    cases = [(everyone, T - 7, 260, 7), (changing, T + 30, 120, 2), (everyone, T + 0.25, 99, 10)]
    for some in ([each for each in sent if each not in late], late):
        store(pool, some)
        stored += some
        expected = [by_the_rule(stored, *case) for case in cases]
        assert [answer(pool, *case) for case in cases] == expected
        assert list(rollups.roll_up(pool, T + 1000))
        assert [answer(pool, *case) for case in cases] == expected


def test_roll_ups_answer_what_is_too_much_to_read_if_they_fit_the_group(pool, monkeypatch):
    store(pool, sent := fleet())
    monkeypatch.setattr(join, "MAX_ASSET_SECONDS", 0)
    area = [(site, 0, 1e12) for site in SITES[::2]]
    with pytest.raises(RefusedError, match="too much"):
        answer(pool, area, T, 240, 30)
    list(rollups.roll_up(pool, T + 1000))
    assert answer(pool, area, T, 240, 30) == by_the_rule(sent, area, T, 240, 30)
    with pytest.raises(RefusedError, match="too much"):
        answer(pool, area[1:], T, 240, 30)


def test_a_data_point_takes_the_place_of_a_sample_that_is_rolled_up(pool):
    store(pool, sent := fleet())
    list(rollups.roll_up(pool, T + 1000))
    point = {"ref": "p", "asset": "a", "measurement_type": "power_kw", "value": 900.0}
    with Registry.opened(pool, writes=True) as registry:
        registry.put(DataPoint.model_validate(point | {"time": rfc3339(T + 170.5)}))
    case = [(site, 0, 1e12) for site in SITES], T, 240, 1
    assert answer(pool, *case) == by_the_rule(sent, *case, {("a", "power_kw", 170): 900})


def test_a_sample_that_arrives_during_a_roll_up_is_not_lost(pool, monkeypatch):
    def summed(*arguments):
        store(pool, [sent[1]])
        return real(*arguments)

    sent = [("a", "s", n, T + 10 * n, {"power_kw": n}) for n in (1, 2)]
    store(pool, sent[:1])
    real = rollups._summed
    monkeypatch.setattr(rollups, "_summed", summed)
    list(rollups.roll_up(pool, T + 1000))
    case = [("a", 0, 1e12)], T, 60, 1
    assert answer(pool, *case) == by_the_rule(sent, *case)
