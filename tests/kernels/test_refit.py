"""A resample fitted from each person's sums equals the same resample fitted from its rows."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from cohortq.kernels.glm import LOGISTIC, NORMAL, POISSON
from cohortq.kernels.matrix import Matrix
from cohortq.kernels.person_sums import person_sums
from cohortq.kernels.refit import refit
from cohortq.models.regression import Regression
from cohortq.models.runs import Runs

FAMILIES = {"logistic": sm.families.Binomial, "normal": sm.families.Gaussian, "poisson": sm.families.Poisson}
PEOPLE = 80


def data(family, seed, *more):
    """`more` makes further columns from each row's person and the columns so far."""
    random = np.random.default_rng(seed)
    person = np.repeat(np.arange(PEOPLE), random.integers(1, 50, PEOPLE))
    n = len(person)
    x = [np.ones(n), random.normal(size=n), random.normal(5, 2, PEOPLE)[person], random.random(n)]
    eta = -0.5 + 0.5 * x[1] - 0.1 * x[2]
    y = {"logistic": random.random(n) < expit(eta), "poisson": random.poisson(np.exp(eta))}
    y = y.get(family, eta + random.normal(size=n)).astype(float)
    x = np.array([*x, *(column(person, x) for column in more)], dtype=float)
    return x, y, person, random.poisson(1, PEOPLE).astype(float)


def both(family, x, y, person, counts):
    model = Regression(family, x.copy(), y, person, intercept=True)
    full = model.fit(np.ones(len(y)))
    return model, full, model.refit(counts, full), model.fit(counts[person])


@given(st.sampled_from(sorted(FAMILIES)), st.integers(0, 10**6))
def test_a_refit_equals_statsmodels_on_the_copies(family, seed):
    x, y, person, counts = data(family, seed)
    model, full, fit, _ = both(family, x, y, person, counts)
    rows = np.repeat(np.arange(len(y)), counts[person].astype(int))
    theirs = sm.GLM(y[rows], x.T[rows], FAMILIES[family]()).fit(tol=1e-13)
    assert fit.maximum is full.maximum, "it did not take the short way"
    assert_allclose(model.uncentred(fit.beta), theirs.params, atol=1e-5 * theirs.bse.min())
    if family == "normal":
        assert_allclose(fit.sigma**2, theirs.scale, rtol=1e-10)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_the_third_derivatives_are_the_slope_of_the_information(family):
    x, y, person, _ = data(family, 5)
    weight = 1.0 + person % 3
    model = Regression(family, x.copy(), y, person, intercept=True, sampling=weight)
    full = model.fit(np.ones(len(y)))
    theirs = sm.GLM(y, x.T - model.means, FAMILIES[family](), freq_weights=weight)
    slopes = [
        (theirs.hessian(full.beta - h) - theirs.hessian(full.beta + h)) / 2e-5 for h in 1e-5 * np.eye(4)
    ]
    assert_allclose(model.keep_sums(full).third, slopes, atol=0.01 * np.abs(slopes).max())


@pytest.mark.parametrize("times", [0, -1, 5, 1e6, np.nan])
def test_wrong_third_derivatives_do_not_move_the_maximum(times):
    x, y, person, counts = data("logistic", 6)
    model, full, _, plain = both("logistic", x, y, person, counts)
    model.keep_sums(full).third[:] *= times
    assert_allclose(model.refit(counts, full).beta, plain.beta, atol=1e-6)


def test_the_third_derivatives_spare_passes_over_the_rows(monkeypatch):
    passes = []
    monkeypatch.setattr("cohortq.models.regression.refit", refit.py_func)
    monkeypatch.setattr(
        "cohortq.kernels.refit.person_sums", lambda *given: passes.append(times) or person_sums(*given)
    )
    for times, seed in product((1, 0), range(20)):
        x, y, person, counts = data("logistic", seed)
        model = Regression("logistic", x, y, person, intercept=True)
        full = model.fit(np.ones(len(y)))
        model.keep_sums(full).third[:] *= times
        model.refit(counts, full)
    assert 0 < passes.count(1) < 0.9 * passes.count(0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_sampling_weights_does_not_decide_when_a_refit_stops(unit):
    x, y, person, counts = data("logistic", 7)
    model = Regression("logistic", x.copy(), y, person, intercept=True, sampling=np.full(len(y), unit))
    full = model.fit(np.ones(len(y)))
    fit = model.refit(counts, full)
    assert fit.maximum is full.maximum
    assert_allclose(fit.beta, both("logistic", x, y, person, counts)[2].beta, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_column_that_is_aliased_everywhere_stays_so(family):
    _, full, fit, plain = both(family, *data(family, 1, lambda _, x: x[1] - x[3]))
    assert fit.maximum is full.maximum and list(fit.maximum.aliased) == [0, 0, 0, 0, 1]
    assert_allclose(fit.beta, plain.beta, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_that_the_resample_lacks_is_aliased(family):
    x, y, person, counts = data(family, 2, lambda person, _: person < 5)
    counts[:5] = 0
    _, full, fit, _ = both(family, x, y, person, counts)
    assert not full.maximum.aliased.any() and list(fit.maximum.aliased) == [0, 0, 0, 0, 1]


def test_a_level_that_loses_its_events_is_separated():
    x, y, person, counts = data("logistic", 3, lambda person, _: person < 5)
    y[person < 4], y[person == 4], counts[:5] = 0, 1, (1, 1, 1, 1, 0)
    _, full, fit, _ = both("logistic", x, y, person, counts)
    assert fit.separated and not full.separated


def test_a_resample_without_the_only_outlier_keeps_its_digits():
    x, y, person, counts = data("normal", 4)
    y[0], counts[0] = 1e10, 0
    _, _, fit, plain = both("normal", x, y, person, counts)
    assert_allclose([fit.sigma, *fit.beta], [plain.sigma, *plain.beta], rtol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 4))))
def test_runs_add_up_as_their_rows_do(rows):
    owner, place = np.array(rows, dtype=np.int64).reshape(-1, 2).T
    weight = np.array([3.0, 0.0, 0.5])
    assert list(Runs(owner, place, 5).total(weight)) == list(np.bincount(place, weight[owner], 5))


@given(
    st.sampled_from([LOGISTIC, NORMAL, POISSON]),
    st.integers(0, 10**6),
    st.integers(0, 13),
    st.lists(st.integers(1, 20) | st.integers(300, 400), max_size=40),
)
def test_sums_in_tiles_are_the_sums_over_each_persons_rows(family, seed, v, lengths):
    random, lengths = np.random.default_rng(seed), np.array([8, *lengths])
    starts, n = np.cumsum([0, *lengths]), lengths.sum()
    x, y, beta = (
        random.normal(size=(v, n)),
        random.integers(0, 2, n).astype(float),
        random.normal(0, 0.3, v + 1),
    )
    matrix = Matrix(np.ones((1, len(lengths))), x, starts, np.arange(v + 1))
    count, eta = random.poisson(1, len(lengths)).astype(float), beta[0] + beta[1:] @ x
    mean = {LOGISTIC: expit(eta), NORMAL: eta, POISSON: np.exp(eta)}[family]
    variance = {LOGISTIC: mean * (1 - mean), NORMAL: np.ones(n), POISSON: mean}[family]
    products = [row for j in range(v) for row in (x[j] * (y - mean), *(x[j] * x[: j + 1] * variance))]
    own, products = (
        np.add.reduceat(rows, starts[:-1], axis=1) * count
        for rows in ([y - mean, variance, *(x * variance)], [*products, (y - mean) ** 2 * (family == NORMAL)])
    )
    for apart in (True, False):
        found = person_sums(matrix, y, family, beta, count, apart)
        assert_allclose(found.own, own, atol=1e-9)
        assert_allclose(found.products, products if apart else products.sum(axis=1, keepdims=True), atol=1e-9)
