import numpy as np

from aggregator.store import signals
from aggregator.store.registry import Registry
from aggregator.store.tables import DAY_US


def test_a_value_stands_until_it_is_replaced_lapses_or_passes_the_retention(database):
    day_us, s = 20_000 * DAY_US, 1_000_000
    values = [
        signals.Value("afrr", day_us, "", 80.123456789, day_us + 30 * s),
        signals.Value("afrr", day_us + 10 * s, "", -5, day_us + 12 * s),
        signals.Value("afrr", day_us, "FI", 7, day_us + 30 * s),
        signals.Value("mfrr", day_us, "", 1, day_us + 30 * s),
    ]
    signals.append(database, values, [(day_us, day_us + s)])
    signals.append(database, values, [(day_us, day_us + 15 * s), (day_us + 99 * s,) * 2])
    seconds = day_us / s + np.array([-1, 5, 11, 20])

    def read():
        with Registry.opened(database) as registry:
            found = signals.in_force(registry, "afrr", seconds)
            is_up = signals.uptime(registry, seconds)[0].tolist()
        return {area: np.nan_to_num(kw).tolist() for area, kw in found.items()}, is_up

    stored = {None: [0, 80.123456789, -5, 0], "FI": [0, 7, 7, 7]}, [False, True, True, False]
    for first_day, expected in ((20_000, stored), (20_001, ({}, [False] * 4))):
        with database.dialect.transaction("append") as db:
            signals.drop_days(db, range(first_day, 20_003))
        assert read() == expected
