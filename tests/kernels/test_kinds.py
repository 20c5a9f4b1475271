"""Equal rows and equal people are found, and a likelihood on one of each kind is the whole one."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq.kernels import cox
from cohortq.kernels.kinds import kinds_of_people
from cohortq.kernels.matrix import FEW, distinct_rows, few_kinds
from cohortq.models.hazards import build_risk_sets

ROW = st.tuples(st.integers(0, 2), st.integers(0, 1), st.integers(0, 1))
ZEROS = st.sampled_from([0.0, -0.0, 1.0])


@given(st.lists(st.tuples(st.integers(0, 2), ZEROS, ZEROS), min_size=1, max_size=70))
def test_kinds_of_rows_are_numbered_as_they_first_come(rows):
    *x, y = np.array(rows, float).T.copy()
    kinds = list(dict.fromkeys(rows))
    wanted = [[kinds.index(row) for row in rows], [rows.index(kind) for kind in kinds]]
    assert [part.tolist() for part in distinct_rows(np.array(x), y, len(y))] == wanted
    assert [part.tolist() for part in few_kinds(np.array(x), y)] == (
        wanted if len(kinds) <= FEW else [[], []]
    )


@given(st.data(), st.integers(1, 3))
def test_people_are_alike_only_with_the_same_rows_in_the_same_order(data, longest):
    people = data.draw(
        st.lists(st.lists(ROW, min_size=1, max_size=longest).map(tuple), min_size=1, max_size=80)
    )
    table = np.array([row for person in people for row in person], float).T.copy()
    ids = np.repeat(np.arange(1.0, len(people) + 1), [len(person) for person in people])
    *kept, copies = kinds_of_people(np.vstack([table, ids]))
    found = [tuple(map(tuple, own)) for own in np.split(np.transpose(kept), np.flatnonzero(copies)[1:])]
    assert list(zip(found, copies[copies > 0], strict=True)) == list(Counter(people).items())


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(1, 3))
def test_tabulated_risk_sets_give_the_partial_likelihood(seed, efron, delayed, strata):
    random, n = np.random.default_rng(seed), 60
    x = random.integers(0, [[2], [4]], (2, n)).astype(float)
    entry = random.integers(0, 5 if delayed else 1, n).astype(float)
    exit, stratum = entry + random.integers(1, 12, n), random.integers(0, strata, n)
    sets = build_risk_sets(entry, exit, random.random(n) < 0.5, stratum)
    rows = cox.prepare(x, sets, random.integers(0, 3, n).astype(float), random.lognormal(0, 2, n), efron)
    kinds, beta, found = cox.tabulated(rows, *few_kinds(x, x[0])), random.normal(size=2), []
    assert 0 < len(kinds.table) == kinds.x.shape[1] <= FEW
    for problem in (rows, kinds):
        score, information = np.zeros(2), np.zeros((2, 2))
        value = cox.partial_likelihood(problem, beta, score, information, np.zeros(2))
        found.append([value, *score, *information.ravel()])
    assert_allclose(*found, rtol=1e-9, atol=1e-9)
