import ast
import contextlib
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.data.build import build_cohort
from cohortq.language.formula import compile_formula
from cohortq.language.parser import parse
from cohortq.language.tree import written
from cohortq.spec.schema import Data
from support.studies import table_of

NA = math.nan
FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2],
        "t": [0, 1, 2, 3, 5, 6],
        "x": [0, 2, 0, 3, 4, 0],
        "m": [1, NA, 0, 1, 0, NA],
        "job": ["mine", "mill", "mill", None, "office", "mine"],
        "ill": ["no", "Yes", "no", "no", "YES", "no"],
        "my col": 7,
    }
)


def cohort(frame=FRAME, **derive):
    return build_cohort(table_of(frame), Data(id="id", time="t", derive=derive))


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("lag(x)", [0, 0, 2, 0, 0, 4]),
        ("lag(x, 2, fill=-1)", [-1, -1, 0, 2, -1, -1]),
        ("lag(x, fill=first(x))", [0, 0, 2, 0, 4, 4]),
        ("cum(x)", [0, 2, 2, 5, 4, 4]),
        ("cum(x, lag=1)", [0, 0, 2, 2, 0, 4]),
        ("cummean(x)", [0, 1, 2 / 3, 5 / 4, 4, 2]),
        ("cummean(x, 1)", [0, 0, 1, 2 / 3, 0, 4]),
        ("window(x, 1, 2)", [0, 0, 2, 2, 0, 4]),
        ("window(x, 0, 1)", [0, 2, 2, 3, 4, 4]),
        ("ever(x)", [0, 1, 1, 1, 1, 1]),
        ("ever(lag(x))", [0, 0, 1, 1, 0, 1]),
        ("since(x == 2)", [0, 0, 1, 2, 0, 0]),
        ("cum(1)", [1, 2, 3, 4, 1, 2]),
        ("m > 0", [1, NA, 0, 1, 0, NA]),
        ("not m", [0, NA, 1, 0, 1, NA]),
        ("m and x", [0, NA, 0, 1, 0, 0]),
        ("m or x", [1, 1, 0, 1, 1, NA]),
        ("m ** 0", [1, NA, 1, 1, 1, NA]),
        ("where(isna(m), 9, m)", [1, 9, 0, 1, 0, 9]),
        ("where(m, 1, 2)", [1, NA, 2, 1, 2, NA]),
        ("min(m, x, 0.5)", [0, NA, 0, 0.5, 0, NA]),
        ("cum(m)", [1, NA, NA, NA, 0, NA]),
        ("ever(m)", [1, 1, 1, 1, 0, NA]),
        ("since(m)", [0, NA, NA, 0, 0, NA]),
        ("job == 'mine'", [1, 0, 0, NA, 0, 1]),
        ("job not in ['mine', \"mill\"]", [0, 0, 0, NA, 1, 0]),
        ("job != lag(job, fill='none')", [1, 1, 0, NA, 1, 1]),
        ("isna(lag(job))", [1, 0, 0, 0, 1, 0]),
        ("x in (2, 3, 7)", [0, 1, 0, 1, 0, 0]),
        ("ill + (ill == 'yes')", [0, 2, 0, 0, 2, 0]),
        ("`my col` + floor(sqrt(abs(-x))) + expit(log(exp(0)))", [7.5, 8.5, 7.5, 8.5, 9.5, 7.5]),
    ],
)
def test_values(source, values):
    assert_allclose(cohort(y=source)["y"], values)


def expressions(operators):
    def wider(inner):
        joined = st.tuples(inner, st.sampled_from(operators), inner).map(" ".join)
        return joined | inner.map("({})".format) | inner.map("-{}".format)

    return st.recursive(st.sampled_from(["x", "2", "0.5", "t"]), wider, max_leaves=7)


def in_python(source):
    """Python has no real value for a division by 0 or for the root of a negative number, and the example is dropped."""

    def value(node):
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                value(child)
        try:
            result = eval(ast.unparse(node), {"x": 3.0, "t": 3.0})
        except ArithmeticError:
            reject()
        assume(not isinstance(result, complex))
        return float(result)

    return value(ast.parse(source.replace("2", "2.0"), mode="eval").body)


@settings(max_examples=300)
@given(expressions(["+", "-", "*", "/", "//", "%", "**", "<", ">=", "=="]))
def test_operators_mean_what_they_do_in_python(source):
    assert parse(written(parse(source))) == parse(source)
    got = cohort(y=source)["y"][3]
    assert_allclose(got, in_python(source), rtol=1e-12, equal_nan=False)


def test_and_binds_more_tightly_than_or_and_not_less_than_a_comparison():
    assert parse("not a == b or c and d") == parse("(not (a == b)) or (c and d)")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("xx + 1", "no column 'xx'. Did you mean 'x'"),
        ("cumsum(x)", "no function 'cumsum'. Did you mean 'cum'"),
        ("x^2", r"Write a power as x\*\*2"),
        ("x = 1", "Compare with =="),
        ("x > 1 & m", "Write 'and'"),
        ("1 if x else 2", r"Write where\("),
        ("log(x", "ends too early"),
        ("lag(x, -1)", "whole number of periods"),
        ("lag(x, n=1)", r"Write lag\(x, k, fill\)"),
        ("window(x, 3, 1)", "nearer end first"),
        ("job == 'mien'", "never 'mien'. Did you mean 'mine'"),
        ("job == 1", "compares text with a number"),
        ("job + 1", "is text"),
        ("C(x)", "only be a term of a formula"),
        ("(" * 500 + "x" + ")" * 500, "nested too deeply"),
        ("x" + " + x" * 2000, "nested too deeply"),
        ("0" + " < x" * 2000, "nested too deeply"),
        ("min(" + "x, " * 2000 + "x)", "too many arguments"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes(source, message):
    with pytest.raises(InputError, match=rf"data\.derive\.y: .*{message}"):
        cohort(y=source)


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('os').mkdir('{}')",
        'I(eval(\'open("{}", "w")\'))',
        "[open('{}') for x in t]",
    ],
)
def test_python_is_refused_and_never_run(code, tmp_path):
    source = code.format(tmp_path / "made")
    with pytest.raises(InputError):
        cohort(y=source)
    with pytest.raises(InputError):
        compile_formula(source, cohort().scope, {})
    assert not (tmp_path / "made").exists()


PIECES = "x|t|job|'mine'|0|1|2.5|1_|(|)|[|]|,|+|-|*|**|:|=|==|<| in | not | and |lag(|where(|C(|cut(|rcs(|I(|min(|k=|`"


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES.split("|")), max_size=9).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_value_or_a_message(source):
    with contextlib.suppress(InputError):
        compile_formula(source, cohort().scope, {})
    with contextlib.suppress(InputError):
        assert cohort(y=source)["y"].shape == (6,)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-2, 2)), min_size=1, max_size=30), st.integers(0, 4))
def test_histories_equal_pandas(rows, k):
    frame = pd.DataFrame(rows, columns=["id", "x"]).assign(t=lambda f: f.groupby("id").cumcount())
    built = cohort(frame, a=f"lag(x, {k})", b=f"cum(x, {k})", c=f"window(x, {k}, {k + 2})", d="cummean(x)")
    frame = frame.sort_values(["id", "t"])
    lagged = frame.groupby("id").x.shift(k, fill_value=0)
    assert np.array_equal(built["a"], lagged)
    assert np.array_equal(built["b"], lagged.groupby(frame.id).cumsum())
    assert np.array_equal(built["c"], lagged.groupby(frame.id).rolling(3, min_periods=1).sum())
    assert_allclose(built["d"], frame.groupby("id").x.expanding().mean(), atol=1e-12)


def test_a_history_across_a_gap_is_refused():
    with pytest.raises(InputError, match=r"lag\(\) needs every period.*data row 2, id 1"):
        cohort(FRAME.drop(index=1), y="lag(x)")["y"]
