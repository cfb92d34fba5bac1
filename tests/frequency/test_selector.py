from itertools import groupby

from gateway.frequency.selector import FrequencySpec, Selector
from gateway.frequency.source import SourceSpec


def chosen(main_answers, spare_answers=lambda _: True, seconds=60):
    """When each choice began, in tenths of a second."""
    selector = Selector(FrequencySpec([SourceSpec("main", 0.1), SourceSpec("spare", 0.1)]))
    names = []
    for tick in range(10 * seconds):
        now = tick / 10
        for source, answers in zip(selector.sources, (main_answers, spare_answers), strict=True):
            if answers(now):
                source.observe(now, 50 + tick % 2 / 1000)
        trusted = selector.choose(now)
        names.append(trusted and trusted.source)
    return [(next(run)[0], name) for name, run in groupby(enumerate(names), lambda each: each[1])]


def test_the_spare_takes_over_without_a_gap_and_hands_back_after_ten_good_seconds():
    assert chosen(lambda now: not 5 < now <= 20) == [(0, "main"), (61, "spare"), (300, "main")]


def test_a_flaky_meter_does_not_make_the_choice_flap():
    assert [name for _, name in chosen(lambda now: now % 6 < 3)] == ["main", "spare"]


def test_a_recovering_meter_is_taken_at_once_when_the_spare_fails():
    choices = chosen(lambda now: not 5 < now <= 8, lambda now: now <= 10)
    assert choices == [(0, "main"), (61, "spare"), (111, "main")]


def test_the_preferred_meter_need_not_prove_itself_for_being_slower_to_start():
    assert chosen(lambda now: now >= 0.5) == [(0, "spare"), (5, "main")]


def test_no_source_gives_no_frequency():
    assert chosen(lambda now: now <= 1, lambda _: False) == [(0, "main"), (21, None)]
