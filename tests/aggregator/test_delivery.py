import numpy as np

from aggregator.delivery import given_kw
from aggregator.jobs.record import Share
from aggregator.store.database import Database
from aggregator.store.registry import Registry
from tests.aggregator.store.stored import store


def test_a_reserve_that_rides_on_an_order_is_no_part_of_its_delivery(tmp_path):
    # The DER is asked for 10 kW. The site's activation, the DER's setpoint, and its power:
    seconds = [(0, 10, 10), (40, 50, 49), (40, 10, 10), (-20, -10, -10), (0, 4, 4)]
    database = Database(tmp_path)
    for n, (activation_kw, setpoint_kw, power_kw) in enumerate(seconds):
        ders = {"bess": {"setpoint_kw": setpoint_kw, "power_kw": power_kw}}
        body = {"baseline_kw": 10, "setpoint_kw": 10 + activation_kw, "ders": ders}
        store(database, [("a", "s", n + 1, n, body)])
    with Registry.opened(database) as registry:
        share = Share(site="a", der="bess", start_s=0, end_s=5, amounts=[10])
        assert list(given_kw(registry, share, np.arange(5.0), 10)) == [10, 9, 10, 10, 4]
