"""A slice of the campaign on random imperfect sites. `make campaign` runs all of it."""

import pytest

from benchmarks.campaign.case import draw
from benchmarks.campaign.judge import figures


@pytest.mark.parametrize(
    "seed", [*range(10, 17), 36, 127, 1190, 2003, 2355, 2649, 3097, 3608, 3954]
)
def test_a_random_site_meets_every_target(seed):
    case = draw(seed)
    found = list(figures(case, case.run()))
    assert len(found) >= 10
    assert [figure for figure in found if not figure.is_met] == []
