import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.results.e_values import e_values
from cohortq.results.vocabulary import Key
from support.studies import SIMULATION, SPELLS, analyse, noted, people, pick, spec


def of(quantity, ratio, lower, upper, asked=True):
    rows = e_values(("it", Key(quantity)), np.array([[ratio, lower, upper]]), {"it": {"e_value": asked}})
    return [value[0] for _, value in rows]


def test_on_paper():
    """A confounder with both ratios at E can make a ratio of E^2 / (2 E - 1): 4/3 for 2, and 1.8 for 3."""
    assert_allclose(of("rr", 1.8, 4 / 3, 9), [3, 2])
    assert_allclose(of("rr", 1 / 1.8, 0.1, 3 / 4), [3, 2])
    assert_allclose(of("risk_ratio", 1.8, 0.9, 9, "common"), [3, 1])
    assert_allclose(of("or", 1.8**2, 16 / 9, 99, "common"), [3, 2])
    assert_allclose(of("hr", 1.8, 4 / 3, 9, "rare"), [3, 2])
    assert_allclose(of("hr", 4, 1, 9, "common"), [*of("rr", 0.75 / (1 - 0.5**0.5), 1, 9)])
    assert len(of("rr", 1.8, np.nan, np.nan)) == 1 and of("log_rr", 1, 0, 2) == []


def test_a_confounder_of_that_strength_makes_the_ratio_from_no_effect():
    """All the exposed have it, and a third of the others. It triples the risk."""
    cells = [(1, 300, 90), (0, 100, 30), (0, 200, 20)]
    frame = pd.DataFrame([(a, k < ill) for a, size, ill in cells for k in range(size)], columns=["a", "y"])
    results, _ = noted(
        frame, {"analyses": {"it": {"method": "poisson", "outcome": "y", "model": "a", "e_value": True}}}
    )
    assert_allclose(pick(results, "e_value"), 3)


def test_the_limit_is_that_of_the_bootstrap():
    results, _ = noted(people(), spec(SPELLS, model="a", e_value="rare") | {"bootstrap": {"replicates": 50}})
    (lower,) = pick(results, "hr", "lower")
    assert_allclose(pick(results, "e_value_limit", term="a"), lower + np.sqrt(lower * (lower - 1)))


def test_a_simulation_gives_their_mean():
    results, _ = noted(None, SIMULATION, **{"analyses.crude.e_value": "common"})
    assert pick(results, "e_value") > pick(results, "e_value_limit") >= 1
    assert pick(results, "e_value", "replicates") == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "a", "e_value": True}, "depends on how common the outcome is"),
        ({"method": "weibull", "model": "a", "e_value": "rare"}, "gives no ratio of risks"),
        ({"method": "weighted_km", "e_value": True}, "gives no ratio of risks"),
    ],
)
def test_where_it_has_no_meaning(options, message):
    with pytest.raises(InputError, match=message):
        analyse(people(), SPELLS, **options)
