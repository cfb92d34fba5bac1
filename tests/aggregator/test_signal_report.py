"""An aFRR order's report against the stored signal. The sites' samples are written by hand."""

from datetime import UTC, datetime

import pytest
from pytest import approx

from aggregator import delivery
from aggregator.jobs.record import Dispatch, Share
from aggregator.model import Asset, Assignment, ControlArea, Market, Order
from aggregator.signal import history
from aggregator.store import signals
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry
from tests.aggregator.store.stored import store

T, PERIOD_S = datetime(2040, 3, 1, 20, tzinfo=UTC).timestamp(), 600


class Past:
    def __init__(self, database):
        self.database, self.history = database, history.History(database)

    def sell(self, site, sold_kw, given_kw, held_kw=None, product="afrr_up"):
        """An order of the site's name. The site gives just what it was activated for."""
        held_kw = held_kw or sold_kw
        terms = {"quantity_kw": sold_kw, "start": datetime.fromtimestamp(T, UTC)}
        share = Share(site=site, amounts=[held_kw], start_s=T, end_s=T + PERIOD_S)
        with Registry.opened(self.database, writes=True) as registry:
            registry.put(Market(ref=product, product=product))
            registry.put(Order(ref=site, market=product, period_s=PERIOD_S, **terms))
            registry.note_dispatch(site, Dispatch(shares=[share]).model_dump_json())
        own = {"sold_kw": held_kw, "maintained_kw": held_kw, "activation_kw": given_kw}
        body = {"power_kw": 7 + given_kw, "setpoint_kw": 7 + given_kw, "products": {product: own}}
        store(self.database, [(site, "s", n, T + n, body) for n in range(0, PERIOD_S + 1, 2)])

    def request(self, power_kw, area=None, from_s=0, lease_s=PERIOD_S):
        self.history.note("afrr", area, power_kw, T + from_s, lease_s)

    def run(self, from_s=0, until_s=PERIOD_S):
        for second in range(from_s, until_s + 1):
            self.history.note_up(T + second)
        self.history.store()

    def report(self, ref):
        with Registry.opened(self.database) as registry:
            return delivery.report(registry, registry.get(Order, ref), T + 2 * PERIOD_S)

    def score(self, ref):
        found = self.report(ref).figures()
        return found["judged_against"], found["activation_quality_pct"], found["missing_s"]


@pytest.fixture
def past(tmp_path):
    with Database(tmp_path) as database:
        yield Past(database)


def ride(past, product, kw, given_kw):
    """A site follows an order, while its FCR-N of 50 kW turns every 20 s and is 4 s behind."""
    der = "bess" if product == "power" else None
    share = Share(site="a", der=der, amounts=[kw], start_s=T, end_s=T + PERIOD_S)
    terms = {"quantity_kw": kw, "start": datetime.fromtimestamp(T, UTC), "period_s": PERIOD_S}
    with Registry.opened(past.database, writes=True) as registry:
        registry.put(Market(ref="m", product=product))
        registry.put(Order(ref="o", market="m", **terms))
        registry.note_dispatch("o", Dispatch(shares=[share]).model_dump_json())
    rows = []
    for n in range(PERIOD_S):
        fcr_kw, late_kw = (50 * (at // 20 % 2) * (at > 0) for at in (n, n - 4))
        products = {"fcr_n": {"sold_kw": 50, "maintained_kw": 50, "activation_kw": fcr_kw}}
        if not der:
            products[product] = {"sold_kw": kw, "maintained_kw": kw, "activation_kw": kw}
        powers = {"power_kw": given_kw * (n > 0) + late_kw, "setpoint_kw": kw + fcr_kw}
        body = powers | {"baseline_kw": kw if der else 0, "products": products}
        rows.append(("a", "s", n, T + n + 0.5, body | {"ders": {"bess": powers}}))
    store(past.database, rows)
    past.request(kw)
    past.run()
    return past.report("o").figures()


@pytest.mark.parametrize("product", ["afrr_up", "power"])
@pytest.mark.parametrize(("given_kw", "is_met"), [(117.5, True), (50, False)])
def test_another_products_lag_is_not_the_orders_error(past, product, given_kw, is_met):
    found = ride(past, product, 120, given_kw)
    assert found["activation_quality_pct"] > 99 if is_met else found["activation_quality_pct"] < 55
    if is_met and product == "power":
        assert found["deviation"]["greatest_kw"] == approx(2.5)


def test_a_request_that_never_reached_the_sites_fails(past):
    past.sell("a", 100, 0)
    assert past.score("a") == ("activations", 100, 0)
    assert "own activations" in past.report("a").notes[0]
    past.request(80, from_s=100)
    past.run()
    against, quality_pct, _ = past.score("a")
    # 100 s without a request, 30 s to react, and about 20 s until the corridor has left zero.
    assert (against, quality_pct) == ("signal", approx(100 * 150 / 600, abs=3))


@pytest.mark.parametrize(("held_kw", "is_met"), [(100, True), (60, False)])
def test_the_signal_is_clipped_to_what_was_sold_and_not_to_what_was_placed(past, held_kw, is_met):
    past.sell("a", 100, -held_kw, held_kw, "afrr_down")
    past.request(-500)
    past.run()
    assert (past.report("a").figures()["activation_quality_active_pct"] == 100) == is_met


def test_orders_share_the_request_and_the_delivery_unless_an_area_has_its_own(past):
    past.sell("a", 100, 90)
    past.sell("b", 50, 0)
    past.request(90)
    past.run()
    assert [past.score(ref) for ref in "ab"] == [("signal", 100, 0)] * 2
    with Registry.opened(past.database, writes=True) as registry:
        registry.put(Asset(ref="b"))
        registry.put(ControlArea(ref="FI"))
        registry.put(Assignment(ref="s", asset="b", control_area="FI"))
    past.request(40, "FI")
    past.run()
    assert past.score("a")[1] == 100
    assert past.score("b")[1] < 10


@pytest.mark.parametrize("against", ["signal", "activations"])
def test_time_when_the_pool_was_down_is_missing(past, against):
    past.sell("a", 100, 0)
    if against == "signal":
        past.request(0, lease_s=30)
    past.run(0, 200)
    past.history = history.History(past.database)
    past.run(350)
    assert past.score("a") == (against, 75, 150)


def test_values_wait_for_a_failed_database_and_those_beyond_the_limit_are_missing(
    past, monkeypatch
):
    def fail(*_):
        raise DatabaseError("the disk is full")

    past.sell("a", 100, 0)
    monkeypatch.setattr(history, "MAX_WAITING", 1)
    past.request(0)
    with monkeypatch.context() as patch:
        patch.setattr(signals, "append", fail)
        with pytest.raises(DatabaseError):
            past.run(0, 100)
    past.request(80, from_s=100, lease_s=60)
    past.run(100)
    assert past.score("a") == ("signal", 90, 60)
