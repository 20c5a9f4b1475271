"""Large data take other paths, a block at a time. Here the blocks are made small, and must change no result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cohortq
from cohortq.kernels.matrix import by_person, by_person_in_pieces
from cohortq.models.blockwise import BlockwiseRegression
from cohortq.models.conditioning import rows_to_judge
from cohortq.study.preparation import prepare_study


def cohort(people=640, periods=20):
    random = np.random.default_rng(3)
    size = people * periods
    frame = pd.DataFrame({"id": np.arange(people).repeat(periods), "t": np.tile(np.arange(periods), people)})
    frame["x"] = random.normal(size=people).repeat(periods)
    frame["share"] = random.uniform(1, 3, people).repeat(periods)
    outside = np.setdiff1d(np.arange(people), rows_to_judge(people, people // 16 + 1))
    frame["l"] = random.normal(size=size) + 0.3 * frame.x + (frame.id > 500) * 2
    frame["visits"] = random.poisson(np.exp(0.2 * frame.l))
    frame["a"] = (random.logistic(size=size) < 0.4 * frame.l).astype(int)
    frame["y"] = (random.logistic(size=size) < 0.2 * frame.l - 4).astype(int)
    spared = np.setdiff1d(outside, frame.id[frame.y == 1])
    frame["rare"] = frame.id.isin(spared[:5]).astype(int)  # no events, and none of them in the pilot
    frame["outlier"] = np.where(frame.id == spared[0], 10_000, frame.share)
    return frame[frame.groupby("id").y.cumsum() - frame.y == 0]


def study(outcome="a + l + x + t", replicates=3, **data):
    variables = [
        {"name": "l", "type": "normal", "model": "lag(l) + total + at_entry(l) + x"},
        {"name": "visits", "type": "count", "model": "l + I(l**2)"},
        {"name": "a", "type": "binary", "model": "rcs(l, 3) + lag(a, 2) + visits"},
    ]
    analysis = {
        "method": "gformula",
        "samples": 640,
        "variables": variables,
        "strategies": {"never": {"a": 0}},
    }
    return {
        "data": {"id": "id", "time": "t", "derive": {"total": "cum(lag(a))"}, **data},
        "bootstrap": {"replicates": replicates},
        "analyses": {"it": analysis | {"outcomes": [{"name": "y", "model": outcome}]}},
    }


def in_blocks(monkeypatch):
    """Gives a list of the families that have been fitted so."""
    fitted = []
    climb = BlockwiseRegression._climb
    monkeypatch.setattr("cohortq.data.blocks.ROWS_A_BLOCK", 1000)
    monkeypatch.setattr("cohortq.models.blockwise.LEAST_CELLS", 0)
    monkeypatch.setattr(
        BlockwiseRegression, "_climb", lambda self, *given: fitted.append(self.family) or climb(self, *given)
    )
    return fitted


@pytest.mark.parametrize(
    "spec",
    [
        study(),
        study(replicates=0),
        study(sampling_weight="share"),
        study(at_risk="t >= 2"),
        study("a + l + x + I(2 * x)"),
        study("a + l + rare"),
        study("a + l + outlier"),
        study("a + l + I(t + 1990) + I((t + 1990)**2) + I((t + 1990)**3)"),
    ],
    ids=[
        "plain",
        "alone",
        "weighted",
        "late entry",
        "aliased",
        "not in the pilot",
        "outlier",
        "ill-conditioned",
    ],
)
def test_a_gformula_fitted_in_blocks_is_that_fitted_whole(spec, monkeypatch):
    def numbers():
        plan = prepare_study(spec, data=cohort()).plan
        full = plan.run("", 0, 1)
        table = np.array([(row.estimate, row.se) for _, row in full.coefficients], float)
        return full.values, plan.run("", 1, 3).values, table, full.notes

    *whole, notes = numbers()
    fitted = in_blocks(monkeypatch)
    *blockwise, same_notes = numbers()
    assert set(fitted) == {"normal", "poisson", "logistic"} and notes == same_notes
    for expected, found in zip(whole, blockwise, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_the_estimate_alone_makes_no_whole_matrix(monkeypatch):
    in_blocks(monkeypatch)
    monkeypatch.setattr(
        BlockwiseRegression, "matrix", property(lambda _: pytest.fail("a whole matrix was made"))
    )
    assert cohortq.analyze(cohort(), study(replicates=0)).estimate.notna().any()


def test_a_bad_value_is_counted_over_all_blocks(monkeypatch):
    in_blocks(monkeypatch)
    frame = cohort()
    frame.loc[frame.id.isin([3, 400]) & (frame.t == 1), "l"] = np.nan
    with pytest.raises(cohortq.InputError, match="missing on 2 rows"):
        cohortq.analyze(frame, study())


@given(st.lists(st.integers(1, 4), min_size=1, max_size=12), st.integers(0, 2**32), st.integers(1, 5))
def test_a_matrix_from_pieces_is_the_matrix_made_at_once(lengths, seed, people_a_piece):
    random = np.random.default_rng(seed)
    person = np.arange(len(lengths)).repeat(lengths)
    columns = random.normal(size=(4, len(lengths)))[:, person] + (random.random((4, len(person))) < 0.05)
    piece = person // people_a_piece

    def pieces():
        return [(list(columns[:, piece == k].copy()), person[piece == k]) for k in range(piece[-1] + 1)]

    whole = by_person(np.ascontiguousarray(columns), 4, person)
    for found, expected in zip(by_person_in_pieces(pieces, 4, len(person)), whole, strict=True):
        assert_array_equal(found, expected)
