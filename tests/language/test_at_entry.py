"""at_entry(), where rows of history come before entry to the study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cohortq.data.build import build_cohort
from cohortq.spec.schema import Data
from support.studies import PERIODS, noted, pick, table_of, workers

LATE = PERIODS | {"at_risk": "t >= 2"}


def test_on_paper():
    """Before entry it is the column itself. A gap in `at_risk` does not make a second entry."""
    frame = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2], "t": [0, 1, 2, 3, 5, 6], "x": [3, 4, 5, 6, 7, 8]})
    data = Data(
        **PERIODS, at_risk="t != 0 and t != 2", where="entered < 7", derive={"entered": "at_entry(x)"}
    )
    cohort = build_cohort(table_of(frame), data)
    assert_array_equal(cohort["entered"], [3, 4, 4, 4, 7, 7])
    assert_array_equal(cohort.at_risk, [1, 3])


def with_column(frame, name):
    return frame.assign(known=frame.id.map(frame[frame.t == 2].set_index("id")[name]))


@pytest.mark.parametrize(
    "analysis",
    [
        lambda x: {"method": "cox", "event": "event", "model": f"a + {x}"},
        lambda x: {"method": "rates", "event": "event", "model": f"a + {x}"},
        lambda x: {
            "method": "standardization",
            "event": "event",
            "model": f"z + {x} + t",
            "strategies": {"s": {"z": 0}},
        },
        lambda x: {
            "method": "gformula",
            "variables": [{"name": "dose", "type": "normal", "model": f"lag(dose) + {x}"}],
            "outcomes": [{"name": "event", "model": f"dose + {x}"}],
        },
    ],
)
def test_it_equals_a_column_that_holds_the_value_at_entry(analysis):
    frame = with_column(workers(600, staggered=False), "dose")
    by_function, by_column, by_first = (
        noted(frame, {"data": LATE, "analyses": {"it": analysis(x)}})[0].estimate
        for x in ("at_entry(dose)", "known", "first(dose)")
    )
    assert_allclose(by_function, by_column, atol=1e-12)
    assert not np.allclose(by_function, by_first, equal_nan=True)


@pytest.mark.parametrize("method", ["standardization", "gformula"])
def test_a_strategy_changes_the_value_at_entry(method):
    frame = with_column(workers(600, staggered=False), "a")

    def risk(variable, model):
        keys = {"event": "event", "model": model}
        if method == "gformula":
            keys = {
                "variables": [{"name": "a", "type": "binary", "model": "lag(a)"}],
                "outcomes": [{"name": "event", "model": model}],
            }
        options = {"method": method, **keys, "strategies": {"s": {variable: 1}}}
        return pick(noted(frame, {"data": LATE, "analyses": {"it": options}})[0], "risk")

    assert_allclose(risk("a", "at_entry(a) + z"), risk("known", "known + z"))


def test_a_rule_reads_its_own_value_on_the_row_of_entry():
    frame = workers(900, staggered=False)
    rules = {"keep": {"a": "at_entry(a)"}, "the same": {"a": "where(t == 2, a, lag(a))"}}
    options = {
        "method": "weighted_km",
        "event": "event",
        "strategies": rules,
        "weights": [{"exposure": "a", "model": "sick"}],
    }
    results, _ = noted(frame, {"data": LATE, "analyses": {"it": options}})
    assert_allclose(*(pick(results, "risk", strategy=name) for name in rules))
