"""At 49.5 Hz all FCR-D is activated, so the plants must give just what is ordered."""

import pytest
from pytest import approx

from tests.aggregator.virtual_pool import pool_of

__all__ = ["pool_of"]


@pytest.fixture
def pool(pool_of):
    found = pool_of(a="", b="")
    found.hz = 49.5
    return found


@pytest.mark.parametrize("how", ["change and restart", "step", "next order"])
def test_a_site_that_is_left_does_not_run_on_but_an_order_that_ends_does(pool, how):
    if how == "step":
        pool.order("o", "fcr_d_up", [120, 60], period_s=12)
    elif how == "next order":
        pool.order("o", "fcr_d_up", 120, period_s=6)
        pool.order("p", "fcr_d_up", 60, after_s=7, period_s=6)
    else:
        pool.order("o", "fcr_d_up", 120, period_s=12)
    assert pool.run(6)[-1] == approx(120, abs=1)
    if how == "change and restart":
        pool.change("o", quantity_kw=60)
        pool.restart()
    assert pool.run(10)[5:] == approx([60] * 15, abs=1)


def test_a_site_that_was_replaced_while_away_stops_when_it_is_back(pool):
    pool.order("o", "fcr_d_up", 60, cover_unreachable=True)
    pool.run(4)
    pool.sites["a"].link = "cut"
    pool.run(9)
    pool.sites["a"].link = "up"
    pool.run(4)
    assert pool.power_kw() == approx({"a": 0, "b": 60}, abs=1)


def test_a_failed_site_that_recovers_does_not_double_its_replacement(pool):
    pool.order("o", "fcr_d_up", 60)
    pool.run(6)
    pool.sites["a"].plant.derating = 0
    pool.run(10)
    pool.sites["a"].plant.derating = 1
    assert pool.run(10) == approx([60] * 20, abs=3)
