import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from cohortq.analysis.coefficients import coefficient_table
from cohortq.kernels import vector
from cohortq.models.regression import Regression

FAMILIES = {"logistic": sm.families.Binomial, "normal": sm.families.Gaussian, "poisson": sm.families.Poisson}


def regression(family, x, y, person=None):
    person = np.arange(len(y)) if person is None else person
    return Regression(family, np.array(x.T, dtype=float, order="C"), y.astype(float), person, intercept=True)


def data(family, layout, seed):
    random = np.random.default_rng(seed)
    person = np.arange(900) if layout != "people" else np.sort(random.integers(0, 60, 900))
    x = np.column_stack([np.ones(900), random.normal(size=900), random.normal(5, 2, 900)[person]])
    if layout == "equal rows":
        x = (x > x.mean(axis=0) - 1e-9).astype(float)
    eta = x @ [-0.5, 0.5, 0.1]
    y = {"logistic": random.random(900) < expit(eta), "poisson": random.poisson(np.exp(eta))}
    return x, y.get(family, (eta + random.normal(size=900)).round()).astype(float), person, random


@pytest.mark.parametrize("layout", ["rows", "people", "equal rows"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_fits_equal_statsmodels_from_a_cold_and_a_warm_start(family, layout, seed):
    x, y, person, random = data(family, layout, seed)
    model = regression(family, x, y, person)
    assert (len(model.matrix.fixed), len(model.y) < 900) == (2 * (layout == "people"), layout == "equal rows")
    full, weights = model.fit(np.ones(900)), random.poisson(1, 900)[person].astype(float)
    theirs = sm.GLM(y, x, FAMILIES[family](), freq_weights=weights).fit(tol=1e-13)
    for near in (None, full):
        fit = model.fit(weights, near)
        assert_allclose(model.uncentred(fit.beta), theirs.params, rtol=1e-8, atol=1e-10)
        assert not fit.separated
    table = coefficient_table("m", "abc", model, fit, weights)
    assert_allclose([row.se for row in table], theirs.bse, rtol=1e-6)


def test_multinomial_equals_statsmodels():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(600), random.normal(3, 1, (600, 2))])
    y = (x[:, 1:2] * [0, 0.3, -0.2, 0.1] + random.gumbel(size=(600, 4))).argmax(axis=1)
    model, theirs = regression("multinomial", x, y), sm.MNLogit(y, x).fit(disp=False, tol=1e-13)
    fit = model.fit(np.ones(600))
    assert_allclose(model.observed_density(fit), theirs.predict()[np.arange(600), y], rtol=1e-8)
    table = coefficient_table("m", "abcdefghi", model, fit, np.ones(600))
    assert_allclose([row.estimate for row in table], theirs.params.ravel("F"), rtol=1e-8)
    assert_allclose([row.se for row in table], theirs.bse.ravel("F"), rtol=1e-7)


@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 10**6)).filter(any), min_size=2, max_size=4))
def test_a_saturated_model_gives_each_group_its_own_share_however_rare(cells):
    """This covers overshooting, and groups in which the outcome always or never happens."""
    groups = np.repeat(np.eye(len(cells)), 2, axis=0)
    groups[:, 0] = 1
    counts = np.array(cells, dtype=float)
    model = regression("logistic", groups, np.tile([0, 1], len(cells)))
    fit = model.fit(counts.ravel())
    assert_allclose(model.observed_density(fit)[1::2], counts[:, 1] / counts.sum(axis=1), atol=1e-8)
    assert fit.separated == (counts == 0).any()


def test_a_two_by_two_table_on_paper():
    model = regression("logistic", np.array([[1, 0], [1, 0], [1, 1], [1, 1]]), np.array([0, 1, 0, 1]))
    weights = np.array([90.0, 10, 60, 40])
    intercept, slope = coefficient_table("m", "ab", model, model.fit(weights), weights)
    assert_allclose([intercept.estimate, slope.estimate], [logit(0.1), np.log(6)], rtol=1e-12)
    assert_allclose(slope.se, np.sqrt((1 / weights).sum()), rtol=1e-7)


def test_complete_separation_ends_in_certainty():
    z = np.linspace(-1, 1, 200)
    model = regression("logistic", np.column_stack([np.ones(200), z]), z > 0.3)
    fit = model.fit(np.ones(200))
    assert fit.separated
    assert_allclose(model.observed_density(fit), 1, atol=1e-8)


def test_calendar_years_squared_are_neither_aliased_nor_infinite():
    random = np.random.default_rng(0)
    year = random.uniform(1980, 2000, 5000)
    y = random.random(5000) < expit(-2 + ((year - 1990) / 10) ** 2)
    raw, tame = (regression("logistic", np.vander(t, 3, increasing=True), y) for t in (year, year - 1990))
    fit = raw.fit(np.ones(5000))
    assert fit.maximum.ordinary
    assert_allclose(raw.observed_density(fit), tame.observed_density(tame.fit(np.ones(5000))), rtol=1e-7)


@given(st.floats(-700, 700), st.floats(1e-300, 1e300))
def test_exp_and_log_are_good_to_the_last_digits(x, positive):
    assert_allclose(vector.exp(x), np.exp(x), rtol=1e-15)
    assert_allclose(vector.log(positive), np.log(positive), rtol=1e-15)


@given(st.integers(0, 100))
def test_dot_of_any_length(n):
    a, b = np.random.default_rng(n).normal(size=(2, n))
    assert_allclose(vector.dot(a, b), a @ b, atol=1e-12)
