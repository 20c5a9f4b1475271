"""The Monte Carlo loop against the evaluation of observed columns, and its draws against SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from cohortq.data.build import build_cohort
from cohortq.engine.builder import Builder
from cohortq.engine.program import Program, gather
from cohortq.engine.world import World
from cohortq.kernels.distributions import poisson_quantile, probit, truncated_probit
from cohortq.kernels.machine import LANES, Op
from cohortq.language.checker import check
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import compile_formula
from cohortq.language.parser import parse
from cohortq.methods.gformula.population import inputs_of
from cohortq.models.design import Design
from cohortq.spec.schema import Data
from support.studies import table_of

SCRIPT = "where((id + t * t) % 11 == 0, log(-1), (id * 7 + t * 5) % 4)"  # what x is: 0 to 3, or missing
PEOPLE, PERIODS = 12, 9
FRAME = pd.DataFrame([(i, t) for i in range(PEOPLE) for t in range(i % 3, PERIODS)], columns=["id", "t"])
COHORT = build_cohort(table_of(FRAME), Data(id="id", time="t", derive={"x": SCRIPT}))


class Scripted:
    name = "x"

    def draw(self, world):
        return world.value(COHORT.layout.definitions["x"])


def in_the_loop(trees, waits):
    """The values from entry on, and the rows that they belong to. Each person enters `waits` rows late."""
    builder = Builder()
    world = World(builder, replace(COHORT.layout, definitions={}), {}, {"x"}, {"x"})
    world.live([Scripted()])
    for k, tree in enumerate(trees):
        builder.record(k, world.value(tree))
    world.close()
    rows = COHORT.starts[:-1] + waits
    entry = COHORT["t"][rows].astype(np.int64)
    order, program = entry.argsort(), Program(builder)
    pseudo_people = gather(order, np.zeros(PEOPLE, np.int64), entry, np.array([[0, 1]]))
    records = program.run(
        program.parameters(1), inputs_of(program, COHORT, rows), pseudo_people, PERIODS, 0
    ).records
    later = np.flatnonzero(COHORT["t"] >= entry[COHORT.person])
    place = COHORT["t"][later].astype(int), order.argsort()[COHORT.person[later]]
    return np.array([records[k][place] for k in range(len(trees))]), later


def wider(inner):
    back, one = st.integers(0, 4), st.tuples(inner)
    forms = {
        "lag({}, {})": st.tuples(inner, back),
        "lag({}, {}, fill={})": st.tuples(inner, back, inner),
        "cum({}, {})": st.tuples(inner, back),
        "cummean({}, {})": st.tuples(inner, back),
        "window({}, {}, {})": st.tuples(inner, st.integers(0, 2), st.integers(2, 5)),
        "where({}, {}, {})": st.tuples(inner, inner, inner),
        **{
            f"{name}({{}})": one
            for name in ("ever", "first", "since", "isna", "abs", "floor", "sqrt", "-", "not ")
        },
        **{f"{name}({{}}, {{}})": st.tuples(inner, inner) for name in ("min", "max")},
        **{
            f"(({{}}) {op} ({{}}))": st.tuples(inner, inner)
            for op in ["+", "-", "*", "//", "%", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
        },
    }
    histories = [parts.map(lambda p, form=form: form.format(*p)) for form, parts in forms.items()]
    return st.one_of(*histories[:9]) | st.one_of(histories)


@settings(max_examples=500)
@given(
    st.recursive(st.sampled_from(["x", "x", "t", "id", "2"]), wider, max_leaves=6),
    st.lists(st.integers(0, 5), min_size=PEOPLE, max_size=PEOPLE),
)
def test_every_history_is_the_same_in_the_loop_as_on_observed_columns(source, waits):
    tree = check(parse(source), COHORT.scope).tree
    (values,), rows = in_the_loop([tree], np.array(waits))
    np.testing.assert_array_equal(values, evaluate(tree, COHORT)[rows])


@pytest.mark.parametrize(
    "source",
    [
        "log(x - 1)",
        "log(1e-310 * x)",
        "exp(400 * (x - 1))",
        "expit(x - t)",
        "x ** 3",
        "t ** x",
        "x ** 0.5",
        "t / x",
        "log(1 / x)",
    ],
)
def test_functions_agree_to_rounding_error(source):
    tree = check(parse(source), COHORT.scope).tree
    (values,), rows = in_the_loop([tree], 0)
    assert_allclose(values, evaluate(tree, COHORT)[rows], rtol=1e-14)


def test_a_design_is_the_same_in_the_loop_even_beyond_its_knots():
    formula = compile_formula(
        "rcs(t, [2, 3, 5, 6]) * C(id % 3) + cut(t + id, [4, 9]):id + lag(t)", COHORT.scope, {}
    )
    design = Design(formula, COHORT, COHORT.at_risk)
    values, rows = in_the_loop(design.trees(), 1)
    assert_allclose(values, design.matrix(COHORT, rows), rtol=1e-13, atol=1e-14)


def uniforms(streams, people, copies, periods):
    builder = Builder()
    for name in streams:
        builder.record(name, builder.random(name))
    program, nothing = Program(builder), np.zeros(people, np.int64)
    pseudo_people = gather(np.arange(people), nothing, nothing, np.array([copies]))
    return program.run(program.parameters(1), np.zeros((0, people)), pseudo_people, periods, 7).records


def test_random_numbers_are_uniform_and_independent():
    drawn = uniforms("ab", 500, [0, 200], 2)
    columns = np.array(
        [drawn["a"][0], drawn["a"][1], drawn["b"][0], np.roll(drawn["a"][0], 1), np.roll(drawn["a"][0], 200)]
    )
    assert stats.kstest(columns[:3].ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(columns) - np.eye(5)).max() < 0.012


def test_a_random_number_depends_on_neither_the_block_nor_the_other_streams():
    whole, part = uniforms("ab", 30, [0, 20], 3)["b"], uniforms("b", 30, [13, 17], 3)["b"]
    assert np.array_equal(whole.reshape(3, 30, 20)[:, :, 13:17], part.reshape(3, 30, 4))


UNIT = st.floats(1e-9, 1 - 1e-9)


@given(st.floats(1e-290, 1 - 1e-16))
def test_probit(p):
    assert_allclose(probit(p), stats.norm.ppf(p), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("rare", [0.3, 1e-5, 1e-11, 2e-11, 1e-200, 1 - 1e-15])
def test_probit_in_the_loop_with_one_rare_draw_in_its_second_block(rare):
    p = np.linspace(0.01, 0.99, LANES + 40)
    p[LANES + 7] = rare
    builder = Builder()
    builder.record("z", builder.apply(Op.PROBIT, builder.input("p")))
    program = Program(builder)
    zeros = np.zeros(len(p), np.int64)
    pseudo_people = gather(np.arange(len(p)), zeros, zeros, np.array([[0, 1]]))
    z = program.run(program.parameters(1), p[np.newaxis], pseudo_people, 1, 0).records["z"][0]
    assert_allclose(z, stats.norm.ppf(p), rtol=1e-13, atol=1e-15)


@settings(max_examples=300)
@given(UNIT, st.floats(-200, 200), st.floats(0.01, 50) | st.just(np.inf), st.booleans())
def test_a_truncated_draw_however_far_in_the_tail(u, bound, width, below):
    low, high = (bound - width, bound) if below else (bound, bound + width)
    far = min(abs(low), abs(high)) > 30 and low * high > 0
    assert_allclose(
        truncated_probit(u, low, high), stats.truncnorm.ppf(u, low, high), atol=1e-2 if far else 1e-6
    )


@settings(max_examples=300)
@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-3, 5000), st.integers(0, 60) | st.just(np.inf))
def test_a_poisson_draw(u, mean, most):
    counts = np.arange(min(most, 7000) + 1)
    mass = np.exp((logs := stats.poisson.logpmf(counts, mean)) - logs.max())
    bounds = np.append(0, mass.cumsum() / mass.sum())
    drawn = int(poisson_quantile(u, mean, float(most)))
    assert bounds[drawn] - 1e-9 <= u <= bounds[drawn + 1] + 1e-9
