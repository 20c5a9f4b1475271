import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from cohortq import EstimationError, InputError
from cohortq.methods.rates import person_time, tabulation
from cohortq.study.preparation import prepare_study
from support.reference import PEOPLE, assert_as_in_r, of_r
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, warned, workers

TABLE = pd.DataFrame(product(range(40, 61, 4), range(1990, 2016, 5)), columns=["age", "year"]).eval(
    "deaths = age + year - 1980"
)
SCALES = {"age": "born + t", "year": "hired + t"}
CUTS = {"age": sorted(set(TABLE.age)), "year": sorted(set(TABLE.year))}
AGES = {"entry": "start", "exit": "end"}
# The first is 41 to 47 in 1998 to 2004, and dies. The second is 44 to 45, and dies on the break.
TWO = pd.DataFrame(
    {"start": [41, 44], "end": [47, 45], "born": [1957, 1950], "sex": ["m", "f"], "event": [1, 1]}
)
SMALL = {"age": [40, 40, 45, 45], "year": [1990, 2000, 1990, 2000], "r": [1, 2, 3, 4]}


def expected(table=TABLE, **keys):
    return {"table": table.to_dict("list"), "rate": "deaths", "per": 1000, **keys}


def rates(frame=PEOPLE, shape=SPELLS, **options):
    return analyse(frame, shape, method="rates", **options)


def of_two(table=SMALL, frame=TWO, scales=None, by=(), **keys):
    scales = scales or {"age": "t", "year": "t + born"}
    return rates(
        frame, AGES, scales=scales, by=by, expected={"table": table, "rate": "r", "per": 100, **keys}
    )


def test_an_smr_on_paper():
    """The first has 2 years at the rate 1, 2 at 2 and 2 at 4. The second has 1 year at 1, and dies in it."""
    results = of_two(by="age")
    assert list(pick(results, "smr", "term")) == ["all", "age=40", "age=45"]
    assert_allclose(pick(results, "person_time"), [7, 5, 2])
    assert_allclose(pick(results, "events"), [2, 1, 1])
    assert_allclose(pick(results, "expected_events"), [0.15, 0.07, 0.08])
    limits = [pick(results, "smr", end, term="all")[0] * 0.15 for end in ("lower", "upper")]
    assert_allclose([stats.poisson.sf(1, limits[0]), stats.poisson.cdf(2, limits[1])], 0.025)


def test_a_rate_ratio_and_an_excess_on_paper():
    """10 events in 1,000 years without dose, and 30 in 500 with a dose of 2. The ratio is 6, and 1 + 2 b = 6."""
    frame = pd.DataFrame(
        {"dose": [0] * 100 + [2] * 50, "time": 10, "event": np.repeat([1, 0, 1, 0], [10, 90, 30, 20])}
    )
    results = rates(frame, {"exit": "time"}, model="I(dose > 0)", by="dose")
    assert_allclose(pick(results, "incidence_rate"), [40 / 1500, 0.01, 0.06])
    assert_allclose(
        [pick(results, "rate_ratio")[0], pick(results, "log_rate_ratio", "se")[0] ** 2], [6, 1 / 10 + 1 / 30]
    )
    (row,) = (
        rates(frame, {"exit": "time"}, excess="dose").query("quantity == 'excess_rate_ratio'").itertuples()
    )

    def profile(excess):  # given the total, the events with a dose are binomial
        return stats.binom.logpmf(30, 40, (1 + 2 * excess) / (3 + 2 * excess))

    assert_allclose(row.estimate, 2.5)
    assert_allclose(
        [2 * (profile(2.5) - profile(limit)) for limit in (row.lower, row.upper)], stats.chi2.ppf(0.95, 1)
    )


def test_as_in_r():
    results = rates(scales=SCALES, expected=expected(), by="age", model="a + z")
    assert_allclose(pick(results, "expected_events")[1:], of_r("expected_by_age"))
    assert_allclose([pick(results, "smr", end)[0] for end in ("lower", "upper")], of_r("smr_limits"))
    assert_as_in_r(results, "log_rate_ratio", "smr_model", 1e-6)
    assert_as_in_r(
        rates(scales=SCALES, cuts=CUTS, model="a + z + age + year"), "log_rate_ratio", "rate_model", 1e-6
    )
    sampled = SPELLS | {"sampling_weight": "sw", "cluster": "plant"}
    assert_as_in_r(
        rates(shape=sampled, scales=SCALES, cuts=CUTS, model="a + age"),
        "log_rate_ratio",
        "rate_sandwich",
        1e-6,
    )
    excess = rates(scales=SCALES, cuts=CUTS, model="a + age", excess="exp(z)").query(
        "quantity == 'excess_rate_ratio'"
    )
    assert_allclose(excess[["estimate", "lower", "upper"]].iloc[0], of_r("excess"), rtol=1e-6)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    scale=st.sampled_from(
        ["born + t", "55 - 2 * t + z", "born + min(t, 3 + z)", "max(t - z, 0) + 40", "40 + t**2 / 9"]
    ),
    breaks=st.lists(st.sampled_from([40, 41.1, 42.2, 43, 44.4, 47, 50]), min_size=1, unique=True),
)
def test_person_time_equals_a_count_of_short_steps(seed, scale, breaks):
    frame = people(20, seed).eval("born = 40 + id % 7 * 1.1")
    breaks = [0, *sorted(breaks)]
    results = rates(frame, scales={"s": scale}, cuts={"s": breaks}, by="s")
    steps = frame.loc[frame.index.repeat(frame.time * 1000)]
    names = {"t": (steps.groupby("id").cumcount() + 0.5) / 1000, "min": np.minimum, "max": np.maximum}
    band = np.searchsorted(breaks, eval(scale, names, dict(steps.items())) + 1e-9, side="right") - 1
    counted = pd.Series(np.bincount(band, minlength=len(breaks)) / 1000, [f"s={low:g}" for low in breaks])
    time = results.query("quantity == 'person_time'").set_index("term").estimate
    assert_allclose(time.reindex(counted.index, fill_value=0), counted, atol=0.02)
    assert_allclose([time["all"], pick(results, "events")[1:].sum()], [frame.time.sum(), frame.event.sum()])


def test_dates_count_ages_by_birthdays():
    dates = {"born": "1950-03-01", "start": "1999-03-01", "end": "2001-03-01"}
    frame = pd.DataFrame({name: pd.to_datetime([day]) for name, day in dates.items()}).assign(event=1)
    results = rates(
        frame,
        AGES,
        scales={"age": "years(born, t)", "year": "t"},
        cuts={"age": [49, 50, 51], "year": [1990, 2000]},
        by=["age", "year"],
    )
    assert list(pick(results, "events", "term")) == [
        "all",
        "age=49,year=1990",
        "age=49,year=2000",
        "age=50,year=2000",
    ]
    assert_allclose(pick(results, "person_time")[1:], [306 / 365, 60 / 366, 306 / 366 + 59 / 365], atol=1e-6)


def test_period_data_with_a_history_equal_a_poisson_model_of_their_rows():
    frame = workers(600)
    ours = rates(
        frame, PERIODS, scales={"since": "t - first(t)"}, cuts={"since": [0, 2]}, model="cum(a) + C(since)"
    )
    study = {"method": "poisson", "outcome": "event", "model": "cum(a) + I(t - first(t) >= 2)"}
    assert_allclose(
        pick(ours, "rate_ratio"), pick(noted(frame, {"data": PERIODS, "analyses": {"it": study}})[0], "rr")
    )


def test_sex_is_matched_as_text_and_a_scale_hides_a_column():
    table = {"age": [40, 45, 40, 45, 40], "sex": ["f", "f", "m", "m", "x"], "r": [1, 1, 10, 20, 99]}
    results = of_two(table, TWO.assign(age=0), scales={"age": "t + age"})
    assert_allclose(pick(results, "expected_events"), 0.01 + 0.4 + 0.4)


def test_a_table_is_read_from_its_file_and_belongs_to_the_study(tmp_path):
    TWO.to_csv(tmp_path / "two.csv", index=False)
    analysis = {"method": "rates", "event": "event", "scales": {"age": "t"}}
    analysis["expected"] = {"path": str(tmp_path / "rates.csv"), "rate": "rate"}
    study = {
        "data": AGES | {"path": str(tmp_path / "two.csv"), "store": "used"},
        "analyses": {"it": analysis},
    }
    fingerprints = set()
    for rate in ("0,2", "0,3"):
        (tmp_path / "rates.csv").write_text(f"Age;Sex;Rate\n40;f;0,1\n45;f;0,1\n40;m;0,1\n45;m;{rate}\n")
        prepared = prepare_study(study)
        fingerprints.add(prepared.fingerprint)
    assert len(fingerprints) == 2 and "sex" in map(str.lower, prepared.table.columns)


def test_streamed_blocks_give_the_same_and_need_little_memory(monkeypatch):
    frame = people(4000).eval("born = 40 + id % 70 * 0.11").eval("hired = 1990 + id % 11 * 0.83")
    cuts = {
        name: np.arange(low, low + 25, 0.25).tolist()
        for name, low in (("age", 40), ("year", 1990), ("since", 0))
    }
    options = {
        "scales": SCALES | {"since": "t"},
        "cuts": cuts,
        "model": "z + age + year",
        "by": "a",
        "robust": True,
    }
    peaks = []
    results = []
    for block, most in ((10**6, 10**9), (5000, 0)):
        monkeypatch.setattr(person_time, "PIECES_A_BLOCK", block)
        monkeypatch.setattr("cohortq.methods.rates.cells.PIECES_A_BLOCK", block)
        monkeypatch.setattr(tabulation, "MOST_BYTES", most)
        tracemalloc.start()
        results.append(rates(frame, **options))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_allclose(*(each[["estimate", "se", "upper"]] for each in results), rtol=1e-7)
    assert peaks[1] < peaks[0] / 8


def test_no_events_have_an_exact_interval_and_no_bootstrap_one():
    study = spec(SPELLS, method="rates", by="spared", scales=SCALES, expected=expected())
    frame = PEOPLE.assign(spared=1 - PEOPLE.event)
    exact = noted(frame, study)[0].query("term == 'spared=1'")
    assert_allclose(pick(exact, "smr", "upper") * pick(exact, "expected_events"), -np.log(0.025))
    assert pick(exact, "smr", "lower") == 0
    resampled = noted(frame, study | {"bootstrap": {"replicates": 30}})[0]
    assert list(np.isnan(pick(resampled, "smr", "upper"))) == [False, False, True]


def test_an_excess_at_either_end_of_its_range():
    frame = pd.DataFrame(
        {"dose": [0] * 100 + [2] * 100, "time": 10, "event": np.repeat([1, 0, 0], [20, 80, 100])}
    )
    results, notes = noted(frame, spec({"exit": "time"}, method="rates", excess="dose"))
    (row,) = results.query("quantity == 'excess_rate_ratio'").itertuples()
    assert row.estimate == row.lower == -0.5 and "the least that it can be" in notes
    assert_allclose(-40 * np.log(1 / (2 + 2 * row.upper)), stats.chi2.ppf(0.95, 1), rtol=1e-6)
    with pytest.raises(EstimationError, match="excess relative rate is infinite"):
        rates(frame, {"exit": "time"}, excess="2 - dose")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"frame": TWO.assign(start=39)},
            r"scales.age: this is as low as 39, before the table's first row at 40, on 2",
        ),
        ({"frame": TWO.assign(end=51)}, r'past the table\'s end at 50.*beyond = \["age"\]'),
        (
            {"table": SMALL | {"age": ["40-44", "40-44", "45-49", "45-49"]}},
            "has '40-44'. Give a band by its lower end",
        ),
        ({"table": SMALL | {"r": [1, None, 3, 4]}}, "no rate for age=40, year=2000"),
        ({"table": SMALL | {"r": [1, -1, 3, 4]}}, "'r' is negative on row 2"),
        (
            {"scales": {"age": "t"}},
            "row 2 of the table has the same age as an earlier one. If it differs in 'year'",
        ),
        (
            {"scales": {"age": "t", "period": "t + born"}},
            "the scale 'period' has no breaks.*table: age, year, r",
        ),
        ({"table": SMALL | {"sex": ["M"] * 4}}, "the table has no 'sex' of m"),
        ({"table": SMALL | {"event": [7, 8, 9, 9]}}, "list the right ones as `match`"),
        ({"rate": "rate"}, "the table has no column 'rate'"),
        ({"scales": {"age": "42 + abs(t - 44)", "year": "2000"}}, "both rises and falls"),
        ({"scales": {"age": "first(t)", "year": "2000"}}, "a history cannot read 't'"),
    ],
)
def test_a_table_or_a_scale_that_was_misunderstood(changes, message):
    with pytest.raises(InputError, match=message):
        of_two(**changes)


def test_beyond_carries_the_last_rates_on():
    assert_allclose(
        pick(of_two(frame=TWO[:1].assign(end=57), beyond="last"), "expected_events"), 0.02 + 0.04 + 0.48
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "age >= 50"}, "'age' is a scale, which changes within one"),
        ({"cuts": {"aeg": [40]}}, "`cuts` has 'aeg'.*Did you mean 'age'"),
        ({"cuts": CUTS | {"age": [45, 50]}}, "before its first break at 45"),
        ({"excess": "z"}, "excess: the dose is negative"),
        ({"model": "1"}, "no term that varies"),
        ({"by": ["z", "id"]}, "groups. Make a number one of `scales`"),
        (
            {"model": "a", "expected": expected(TABLE.eval("deaths = deaths * (age > 40)"))},
            "the table's rate is 0",
        ),
    ],
)
def test_options_that_were_misunderstood(options, message):
    with pytest.raises(InputError, match=message):
        rates(**{"scales": SCALES, "cuts": CUTS} | options)


@pytest.mark.parametrize(
    ("shape", "changes", "message"),
    [
        (SPELLS, {}, "^$"),
        (SPELLS, {"expected": expected(per=1)}, "Check the units"),
        (SPELLS, {"scales": SCALES | {"age": "born"}}, "the scale 'age' never changes"),
        (
            {"exit": "months", "derive": {"months": "12 * time"}},
            {"scales": {"age": "born + t / 12", "year": "hired + t / 12"}},
            "Check the units",
        ),
    ],
)
def test_slips_are_warned_of(shape, changes, message):
    study = spec(shape, method="rates", **{"scales": SCALES, "expected": expected()} | changes)
    assert pd.Series([warned(PEOPLE, study)]).str.contains(message).all()


@pytest.mark.parametrize("store", ["all", "used"])
@pytest.mark.parametrize("source", ["jobs", "wide"])
def test_built_periods_count_only_the_time_between_entry_and_exit(tmp_path, source, store):
    """Whole years would give these two 10 years, and not 7."""
    frame = TWO.assign(id=[1, 2], start=[41.25, 44.5], end=[47.25, 45.5], bmi_40=25)
    (tmp_path / "jobs.csv").write_text("id,hired,left\n1,30,43\n2,44,45\n")
    builders = {
        "jobs": {"path": str(tmp_path / "jobs.csv"), "start": "hired", "end": "left"},
        "wide": {"columns": ["bmi"]},
    }
    options = {
        "scales": {"age": "t", "year": "t + born"},
        "by": "age",
        "expected": {"table": SMALL, "rate": "r", "per": 100},
    }
    periods = {**AGES, "id": "id", "time": "years", "store": store, source: builders[source]}
    results = rates(frame, periods, **options)
    assert_allclose(pick(results, "person_time"), [7, 4.25, 2.75])
    assert_allclose(results.estimate, rates(frame, AGES, **options).estimate)


@pytest.mark.parametrize("options", [{"model": "a + age"}, {"by": "age"}])
def test_a_break_within_a_period_gets_a_warning(options):
    def warnings(age, **keys):
        scales = {"scales": {"age": age}, "cuts": {"age": [0, 2, 4, 6]}}
        return warned(workers(), spec(PERIODS, method="rates", **scales, **keys))

    assert "within which 'age' passes a break" in warnings("t + 0.5", **options)
    assert not warnings("t + 1", **options)
    assert not warnings("t + 0.5", model="a")


@pytest.mark.parametrize("age", ["t - born", "years(born, t)", "floor(t - born)"])
@pytest.mark.parametrize(
    "shape", [{"id": "id", "time": "year"}, {"id": "id", "entry": "start", "exit": "end"}]
)
def test_calendar_time_goes_with_dates(shape, age):
    """Born on New Year's Day 1950, he is 40 for all of 1990, and 41 for all of 1991."""
    days = pd.to_datetime(["1990-01-01", "1991-01-01", "1992-01-01"])
    frame = pd.DataFrame({"id": 1, "year": [1990, 1991], "start": days[:2], "end": days[1:], "event": [0, 1]})
    frame["born"] = pd.Timestamp("1950-01-01")
    results = rates(frame, shape, scales={"age": age}, cuts={"age": [40, 41]}, by="age")
    assert_allclose(pick(results, "person_time"), [2, 1, 1], rtol=1e-8)
