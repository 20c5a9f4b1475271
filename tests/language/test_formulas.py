import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.data.build import build_cohort
from cohortq.language.formula import compile_formula
from cohortq.models.design import Design
from cohortq.spec.schema import Data
from support.studies import people, table_of

FRAME = people()
TERMS = {"both": "a + z", "more": "both + group", "loop": "z + loop", "typo": "log(zz)", "time": "a"}


def design(source):
    cohort = build_cohort(table_of(FRAME), Data(id="id"))
    found = Design(compile_formula(source, cohort.scope, TERMS), cohort, cohort.at_risk)
    return found.terms, found.matrix(cohort, cohort.at_risk).T


@pytest.mark.parametrize(
    ("source", "terms"),
    [
        ("1", "Intercept"),
        ("a*z + z:a", "Intercept;a;z;a:z"),
        ("event * (both)", "Intercept;event;a;z;event:a;event:z"),
        ("more - z\n + I( z ** 2 )", "Intercept;a;group[mid];group[top];I(z**2)"),
        ("C(group, ref='mid') + C(a, ref=1)", "Intercept;group[low];group[top];a[0]"),
        ("group - 1", "group[low];group[mid];group[top]"),
        ("0 + a", "a"),
        ("cut(z, [-1, 0.5, 99])", "Intercept;z[-1,0.5);z[0.5,99)"),
        ("rcs(z, 4)", "Intercept;rcs(z)[1];rcs(z)[2];rcs(z)[3]"),
        (
            "cut(z, [0]) + cut(z, [0, 1])",
            "Intercept;cut(z, [0])[0,inf);cut(z, [0, 1])[0,1);cut(z, [0, 1])[1,inf)",
        ),
    ],
)
def test_names(source, terms):
    assert design(source)[0] == terms.split(";")


@pytest.mark.parametrize(
    "source",
    [
        "group * z",
        "group:z",
        "z + group:z",
        "C(a) * group",
        "C(a) + C(a):group",
        "C(a):group",
        "(a + z) * group - a",
        "0 + group + C(a)",
    ],
)
def test_the_columns_span_what_patsys_do(source):
    ours, theirs = design(source)[1], np.asarray(patsy.dmatrix(source, FRAME))
    rank = np.linalg.matrix_rank
    assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))


def test_a_spline_is_a_natural_cubic_spline_with_knots_at_the_usual_quantiles():
    knots = FRAME.z.quantile([0.05, 0.35, 0.65, 0.95]).tolist()
    theirs = patsy.dmatrix(
        f"cr(z, knots={knots[1:3]}, lower_bound={knots[0]}, upper_bound={knots[3]}) - 1", FRAME
    )
    ours = design("rcs(z, 4)")[1]
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-10)
    assert_allclose(design(f"rcs(z, {knots})")[1], ours, atol=1e-12)


def test_cut_is_closed_on_the_left():
    assert np.array_equal(design("cut(id, [10, 20])")[1][:, 1], FRAME.id.between(10, 19))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("event ~ a", "only the right-hand side"),
        ("z**2", r"inside I\(\)"),
        ("2 * z", r"inside I\(\)"),
        ("(z > 1)", r"inside I\(\)"),
        ("a - z", r"For a difference, write I\(a - b\)"),
        ("bothh", "Did you mean 'both'"),
        ("a + typo", r"terms\.typo: there is no column 'zz'"),
        ("loop", "in terms of itself"),
        ("time", "both a column and an entry"),
        ("C(group, ref='Top')", "Did you mean 'top'"),
        ("cut(z, [2, 1])", "rising numbers"),
        ("rcs(a, 4)", "two knots on one value"),
        ("log(a)", r"log\(a\) is missing or infinite on \d+ rows"),
        ("lag(a)", "one row per person and period"),
        ("", "ends too early"),
    ],
)
def test_mistakes(source, message):
    with pytest.raises(InputError, match=message):
        design(source)
