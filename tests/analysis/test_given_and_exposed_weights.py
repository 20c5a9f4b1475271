"""Weights from a column, and weights for the effect in the exposed."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from support.reference import PEOPLE, assert_as_in_r
from support.studies import PERIODS, SPELLS, analyse, noted, pick, spec, warned, workers

EXPOSED = {"exposure": "a", "model": "z", "estimand": "exposed"}
# For each z and a: the people, and their deaths by time 1.
TABLE = pd.DataFrame(
    [
        (z, a, 1, k < deaths)
        for z, a, size, deaths in ((0, 0, 80, 8), (0, 1, 20, 4), (1, 0, 20, 8), (1, 1, 60, 48))
        for k in range(size)
    ],
    columns=["z", "a", "time", "event"],
)


def test_the_effect_in_the_exposed_on_paper():
    """A quarter of the exposed have z = 0. So without exposure their risk is 0.1 / 4 + 0.4 * 3 / 4, and not 0.65."""
    strategies = {"never": {"a": 0}, "always": {"a": 1}}
    results = analyse(TABLE, {"exit": "time"}, method="weighted_km", weights=[EXPOSED], strategies=strategies)
    assert_allclose(pick(results, "risk"), [0.65, 0.325, 0.65])
    study = {"analyses": {"it": {"method": "linear", "outcome": "event", "model": "a", "weights": [EXPOSED]}}}
    assert_allclose(pick(noted(TABLE, study)[0], "coefficient"), [0.325, 0.325])


def test_standardization_gives_it_as_a_subgroup():
    options = {"method": "standardization", "model": "a * z", "strategies": {"never": {"a": 0}}}
    with pytest.raises(InputError, match='give subgroups = "a"'):
        analyse(TABLE, {"exit": "time"}, weights=[EXPOSED], **options)
    assert_allclose(
        pick(analyse(TABLE, {"exit": "time"}, subgroups="a", **options), "risk", term="a=1"), [0.65, 0.325]
    )


def test_those_who_could_never_be_exposed_are_no_fault_here():
    frame = pd.concat([TABLE, TABLE.assign(z=2, a=0)])
    weights = [EXPOSED | {"model": "C(z)"}]
    assert "nonpositivity" not in warned(frame, spec({"exit": "time"}, model="a", weights=weights))
    assert "nonpositivity" in warned(
        frame.assign(a=1 - frame.a), spec({"exit": "time"}, model="a", weights=weights)
    )


def test_as_in_r():
    assert_as_in_r(analyse(PEOPLE, SPELLS, model="a", weights=[EXPOSED]), "log_hr", "exposed")
    assert_as_in_r(analyse(PEOPLE, SPELLS, model="a + z", weights=[{"column": "sw"}]), "log_hr", "sampled")


@pytest.mark.parametrize(
    "options", [{"model": "a"}, {"method": "weighted_km", "strategies": {"never": {"a": 0}}}]
)
def test_a_column_is_a_rows_whole_weight(options):
    """It equals the fitted weights when it holds their running product."""
    frame = workers(600)
    share = frame.groupby("sick").a.transform("mean")
    frame["w"] = (1 / share.where(frame.a == 1, 1 - share)).groupby(frame.id).cumprod()
    given, fitted = (
        analyse(frame, PERIODS, weights=[entry], **options).query(
            "strategy != 'natural' and quantity in ['hr', 'risk']"
        )
        for entry in ({"column": "w"}, {"exposure": "a", "model": "sick"})
    )
    assert len(given)
    assert_allclose(given[["estimate", "se"]], fitted[["estimate", "se"]])


def test_a_column_weights_a_curve_with_no_strategy():
    given = analyse(PEOPLE, SPELLS, method="weighted_km", weights=[{"column": "sw"}])
    assert_allclose(
        pick(given, "risk"),
        pick(analyse(PEOPLE, SPELLS | {"sampling_weight": "sw"}, method="weighted_km"), "risk"),
    )


def test_a_column_in_standardization_is_told_from_a_surveys_weights():
    study = spec(SPELLS, method="standardization", model="a + t", weights=[{"column": "sw"}])
    assert "use `sampling_weight`" in warned(PEOPLE, study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [{"column": "z"}]}, "'z' is negative on"),
        ({"weights": [{"column": "site"}]}, r"weights\[1\].column: column 'site' must hold numbers"),
        ({"weights": [{"column": "dose", "model": "z"}]}, "taken as it is. Remove `model`"),
        ({"weights": [{"exposure": "a"}]}, "`model` is missing"),
        ({"weights": [EXPOSED]}, "that of one decision, but a person is weighted again"),
        ({"weights": [EXPOSED | {"numerator": "1"}]}, "with no `numerator`"),
        ({"weights": [EXPOSED | {"exposure": "dose", "where": "t == first(t)"}]}, "'dose' must be 0 or 1"),
    ],
)
def test_weights_that_were_misunderstood(options, message):
    with pytest.raises(InputError, match=message):
        analyse(workers(), PERIODS, model="a", **options)


def test_curves_of_the_exposed_and_of_everybody_are_not_compared():
    with pytest.raises(InputError, match="a strategy must set 'a', and not from its own value"):
        analyse(
            PEOPLE, SPELLS, method="weighted_km", weights=[EXPOSED], strategies={"s": {"a": "a and z > 0"}}
        )
