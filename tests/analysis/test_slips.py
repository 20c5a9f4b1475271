"""Specs that are probably a slip. Each gets its warning, and the same spec without the slip gets none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.study.validation import validate
from support.studies import PERIODS, SIMULATION, SPELLS, analyse, noted, people, pick, spec, warned, workers

PEOPLE = people(600).assign(
    months=lambda f: f.time * 12,
    born=lambda f: 1930 + f.id % 30,
    late=lambda f: (f.time > 6).astype(int),
    other=lambda f: f.event * (f.id % 2),
    first=lambda f: f.event * (1 - f.id % 2),
)
WORKERS = workers(1200, staggered=False)
TREATED = WORKERS.assign(a=(WORKERS.dose > 2).groupby(WORKERS.id).cummax().astype(int))
LOSS = [{"censoring": "lost", "model": "sick"}]
BY_GROUP = {"exposure": "a", "model": "z", "numerator": "1", "by": "group"}
NEVER = {"never": {"a": 0}}
KM = {"method": "weighted_km"}
STANDARDIZED = {"method": "standardization", "strategies": NEVER}


def plain(shape, **options):
    return {"data": shape, "analyses": {"it": options}}


def gformula(*variables, **options):
    outcomes = [{"name": "event", "model": "a + z"}]
    return plain(PERIODS, **{"method": "gformula", "variables": variables, "outcomes": outcomes, **options})


def nested(method, model, **keys):
    return spec(PERIODS, method=method, exposure={"name": "a", "model": model, **keys}, weights=LOSS)


def weighted(shape=PERIODS, **entry):
    return spec(shape, model="a", weights=[{"exposure": "a", **entry}])


def derived(shape, **columns):
    return {**shape, "derive": columns}


A = {"name": "a", "type": "binary", "model": "lag(a)"}
DOSE = {"name": "dose", "type": "normal", "model": "z"}
OF_DOSE = [{"name": "event", "model": "dose"}]
STICKY = WORKERS.assign(a=((WORKERS.id % 2 == 0) ^ (WORKERS.dose > 2.8)).astype(int))
OFF_WHEN_SICK = WORKERS.assign(a=WORKERS.a * (1 - WORKERS.sick))
WHEN_WELL = {"exposure": "a", "model": "lag(a)", "where": "sick == 0"}
UNEVEN = WORKERS.assign(entry=WORKERS.t**2, exit=(WORKERS.t + 1) ** 2, start=WORKERS.t, stop=WORKERS.t + 1)
LATE = PERIODS | {"at_risk": "t >= 3"}
ABSORBING = {"model": "z", "type": "absorbing"}
STARTS = TREATED.assign(start=TREATED.a.groupby(TREATED.id).diff().fillna(TREATED.a))
GRACE = {**KM, "strategies": {"grace": {"a": "where(t >= 3, 1, a)"}}}
HIGH = derived(PERIODS, high="dose > 1")
OF_HIGH = [{"exposure": "high", "model": "sick"}]
STORED = PEOPLE.assign(z2=PEOPLE.z**2, a_z=PEOPLE.a * PEOPLE.z)
WITH_COPIES = WORKERS.assign(t2=WORKERS.t**2, before=WORKERS.a.groupby(WORKERS.id).shift(fill_value=0))


def with_ends(n=2000):
    """Exposure is common among those with a middling end of follow-up."""
    random = np.random.default_rng(1)
    end = random.integers(2, 14, n)
    a = random.random(n) < np.where((end > 5) & (end < 10), 0.7, 0.2)
    life = random.exponential(15, n)
    frame = pd.DataFrame(
        {"id": range(n), "a": a, "end": end, "time": np.minimum(life, end), "event": life <= end}
    )
    return frame.assign(exit=np.ceil(frame.time), guessed=np.where(frame.event, 13, end))


def to_the_end(end="end", model="1", shape=SPELLS):
    return spec(shape, method="snaftm", exposure={"name": "a", "model": model}, follow_up_end=end)


# The data; the spec with the slip; what is said of it; and the spec without it.
SLIPS = {
    "a numerator by a column, in a Cox model": (
        PEOPLE,
        spec(SPELLS, model="a", weights=[BY_GROUP]),
        "confounding by 'group' remains",
        spec(SPELLS, model="a", strata="group", weights=[BY_GROUP]),
    ),
    "a numerator by a column, in curves": (
        PEOPLE,
        spec(SPELLS, **KM, strategies=NEVER, weights=[BY_GROUP]),
        "confounding by 'group' remains",
        spec(SPELLS, **KM, by=["a", "group"], weights=[BY_GROUP]),
    ),
    "a numerator's term, in a standardization": (
        PEOPLE,
        spec(
            SPELLS, **STANDARDIZED, model="a + t", weights=[{"exposure": "a", "model": "z", "numerator": "z"}]
        ),
        "confounding by 'z' remains",
        spec(
            SPELLS,
            **STANDARDIZED,
            model="a + t + z",
            weights=[{"exposure": "a", "model": "z", "numerator": "z"}],
        ),
    ),
    "a numerator of censoring weights": (
        WORKERS,
        plain(
            PERIODS, method="poisson", outcome="event", model="a", weights=[{**LOSS[0], "numerator": "sick"}]
        ),
        "the censoring that depends on 'sick' remains",
        plain(
            PERIODS, method="poisson", outcome="event", model="a", weights=[{**LOSS[0], "numerator": "a + t"}]
        ),
    ),
    "a treatment for good, in weights": (
        TREATED,
        weighted(model="sick", numerator="1"),
        "nobody stops 'a'",
        weighted(model="sick", numerator="1", type="absorbing"),
    ),
    "a treatment for good, in g-estimation": (
        TREATED,
        nested("sncftm", "sick"),
        "nobody stops 'a'",
        nested("sncftm", "sick", where="lag(a) == 0"),
    ),
    "a treatment for good, in the g-formula": (
        TREATED,
        gformula({**A, "model": "z"}),
        "nobody stops 'a'",
        gformula({**A, "model": "z", "type": "absorbing"}),
    ),
    "an exposure's past left out": (
        STICKY,
        weighted(model="sick", numerator="1"),
        "misses how 'a' depends on its own past",
        weighted(model="sick + I(id % 2)", numerator="1"),
    ),
    "a fixed variable that is drawn": (
        WORKERS,
        gformula(A, {"name": "z", "type": "normal", "model": "1"}),
        "'z' never changes within a person",
        gformula(A),
    ),
    "an exposure weighted twice": (
        WORKERS,
        spec(PERIODS, model="a", weights=[{"exposure": "a", "model": "lag(a)", "numerator": "1"}] * 2),
        "both weight 'a'",
        spec(
            PERIODS,
            model="a",
            weights=[
                {"exposure": "a", "model": "1", "where": f"lag(a) == {k}", "numerator": "1"} for k in (0, 1)
            ],
        ),
    ),
    "weights on spells of unequal length": (
        UNEVEN,
        weighted({"id": "id", "entry": "entry", "exit": "exit"}, model="sick", numerator="1"),
        "one factor for each spell",
        weighted({"id": "id", "entry": "start", "exit": "stop"}, model="sick", numerator="1"),
    ),
    "weights that leave out where exposure cannot vary": (
        OFF_WHEN_SICK,
        spec(PERIODS, model="a", weights=[WHEN_WELL]),
        "does not adjust for 'sick'",
        spec(PERIODS, model="a + sick", weights=[WHEN_WELL]),
    ),
    "a strategy that cannot be followed there": (
        OFF_WHEN_SICK,
        spec(PERIODS, **KM, strategies={"always": {"a": 1}}, weights=[WHEN_WELL], times=[2]),
        "nobody stands for them",
        spec(PERIODS, **KM, strategies={"always": {"a": "not sick"}}, weights=[WHEN_WELL], times=[2]),
    ),
    "exposure weights and no curve by exposure": (
        PEOPLE,
        spec(SPELLS, **KM, weights=[{"exposure": "a", "model": "z"}]),
        "applies to no curve",
        spec(SPELLS, **KM, by="a", weights=[{"exposure": "a", "model": "z"}]),
    ),
    "curves by another column than the one weighted": (
        PEOPLE,
        spec(SPELLS, **KM, by="group", weights=[{"exposure": "a", "model": "z"}]),
        "which is not in `by`",
        spec(SPELLS, **KM, by=["group", "a"], weights=[{"exposure": "a", "model": "z"}]),
    ),
    "a dynamic rule without weights": (
        WORKERS,
        spec(PERIODS, **KM, strategies={"rule": {"a": "a and not sick"}}),
        "has no model of it",
        spec(
            PERIODS,
            **KM,
            strategies={"rule": {"a": "a and not sick"}},
            weights=[{"exposure": "a", "model": "sick"}],
        ),
    ),
    "rows 30 days apart": (
        WORKERS.assign(day=WORKERS.t * 30),
        spec({"id": "id", "time": "day"}, model="a"),
        "more than 1 apart in 'day', typically 30",
        spec(derived({"id": "id", "time": "k"}, k="day / 30"), model="a"),
    ),
    "a Poisson model of unequal follow-up": (
        PEOPLE.assign(by_4=PEOPLE.event * (PEOPLE.time <= 4), until_4=PEOPLE.time.clip(upper=4)),
        plain(SPELLS, method="poisson", outcome="event", model="a"),
        "ignores person-time",
        plain({"id": "id", "exit": "until_4"}, method="poisson", outcome="by_4", model="a"),
    ),
    "what the exit is derived from, as a covariate": (
        PEOPLE[:15],
        spec(derived({"id": "id", "exit": "years"}, years="months / 12"), model="z + z:log(months)"),
        "uses 'months', which is not known until",
        spec(derived({"id": "id", "exit": "years"}, years="months / 12"), model="z"),
    ),
    "a copy of the exit, in a weight model": (
        PEOPLE,
        weighted(SPELLS, model="z + months"),
        "uses 'months', which is not known until",
        weighted(SPELLS, model="z + born"),
    ),
    "groups by how long people lived": (
        PEOPLE,
        spec(SPELLS, **KM, by="late"),
        "uses 'late', which is not known until",
        spec(SPELLS, **KM, by="a"),
    ),
    "the length of follow-up, with age as time": (
        PEOPLE.assign(age=2000 - PEOPLE.born, left=2000 - PEOPLE.born + PEOPLE.time),
        plain(
            {"id": "id", "entry": "age", "exit": "left"},
            method="gformula",
            outcomes=[{"name": "event", "model": "months"}],
        ),
        "uses 'months', which is not known until",
        plain(
            {"id": "id", "entry": "age", "exit": "left"},
            method="gformula",
            outcomes=[{"name": "event", "model": "age"}],
        ),
    ),
    "causes that overlap, in curves": (
        PEOPLE,
        spec(SPELLS, **KM, competing="other"),
        "'event' and 'other' are both 1",
        spec(SPELLS, **KM, event="first", competing="other"),
    ),
    "causes that overlap, in the g-formula": (
        PEOPLE,
        plain(
            SPELLS, method="gformula", outcomes=[{"name": name, "model": "a"} for name in ("other", "event")]
        ),
        "'other' and 'event' are both 1",
        plain(
            SPELLS, method="gformula", outcomes=[{"name": name, "model": "a"} for name in ("other", "first")]
        ),
    ),
    "`where` under [data.derive]": (
        PEOPLE,
        spec(derived(SPELLS, where="z > 0", b="where(a, 0, 1)"), model="b"),
        r"'where' stands under [data.derive]",
        spec(derived({**SPELLS, "entry": "entry"}, entry="0 * z"), model="a"),
    ),
    "`where` under an analysis's terms": (
        PEOPLE,
        spec(SPELLS, model="a", terms={"where": "z > 0"}),
        "move it to [analyses.it]",
        spec(SPELLS, model="a + strata", terms={"strata": "z"}),
    ),
    "a dose beyond the data, in the g-formula": (
        WORKERS,
        gformula(DOSE, outcomes=OF_DOSE, strategies={"more": {"dose": "dose + 20 * (z > 0)"}}),
        "sets 'dose' outside the range of the data",
        gformula(DOSE, outcomes=OF_DOSE, strategies={"less": {"dose": "min(dose, 1)"}}),
    ),
    "half of a binary exposure, in a standardization": (
        PEOPLE,
        spec(SPELLS, method="standardization", model="a", strategies={"half": {"a": 0.5}}),
        "outside the range of the data (0 or 1)",
        spec(SPELLS, **STANDARDIZED, model="a"),
    ),
    "a value that nobody has, in curves": (
        PEOPLE,
        spec(
            SPELLS, **KM, strategies={"two": {"a": "2 * (z > 0)"}}, weights=[{"exposure": "a", "model": "z"}]
        ),
        "outside the range of the data (0 or 1)",
        spec(SPELLS, **KM, strategies={"one": {"a": "z > 0"}}, weights=[{"exposure": "a", "model": "z"}]),
    ),
    "`always` beyond the data": (
        WORKERS,
        spec(
            PERIODS,
            method="sncftm",
            exposure={"name": "a", "model": "sick + lag(a)"},
            weights=LOSS,
            always=2.0,
        ),
        "'always' sets 'a' outside the range",
        nested("sncftm", "sick + lag(a)"),
    ),
    "Breslow's ties, when there are many": (
        PEOPLE,
        spec(SPELLS, model="a", ties="breslow"),
        "tied with",
        spec(SPELLS, model="a"),
    ),
    "a Weibull model of a few periods": (
        WORKERS.assign(age=WORKERS.t + 50),
        spec(PERIODS, method="weibull", model="a"),
        "too coarse",
        spec({"id": "id", "time": "age"}, method="weibull", model="a"),
    ),
    "a mean time from the earliest entry": (
        workers(),
        spec(PERIODS, **KM),
        "rmst is the time lived from 0, the earliest entry",
        spec(PERIODS, **KM, rmst_from=2),
    ),
    "people who were treated before entry": (
        TREATED,
        weighted(LATE, **ABSORBING),
        "confounding by 'z' before entry remains",
        weighted(PERIODS | {"at_risk": "t >= 3", "where": "cum(a and t < 3) == 0"}, **ABSORBING),
    ),
    "a numerator that keeps exposure before entry": (
        WORKERS,
        spec(
            LATE, **KM, strategies=NEVER, weights=[{"exposure": "a", "model": "sick", "numerator": "lag(a)"}]
        ),
        "before entry remains",
        spec(LATE, **KM, strategies=NEVER, weights=[{"exposure": "a", "model": "sick + lag(a)"}]),
    ),
    "a grace period, weighted under another name": (
        STARTS,
        spec(PERIODS, **GRACE, weights=[{"exposure": "start", "model": "z", "where": "lag(a) == 0"}]),
        "`weights` has no model of it",
        spec(PERIODS, **GRACE, weights=[{"exposure": "a", **ABSORBING}]),
    ),
    "a rule that reads what its variable is derived from": (
        WORKERS,
        spec(HIGH, **KM, weights=OF_HIGH, strategies={"cap": {"high": "where(dose > 2, 0, high)"}}),
        "reads 'dose', from which 'high' is derived",
        spec(HIGH, **KM, weights=OF_HIGH, strategies={"cap": {"high": "where(sick, 0, high)"}}),
    ),
    "a numerator whose first value alone is adjusted for": (
        WORKERS,
        spec(
            PERIODS,
            model="a + first(sick)",
            weights=[{"exposure": "a", "model": "sick", "numerator": "sick"}],
        ),
        "confounding by 'sick' remains",
        spec(
            PERIODS,
            model="a + first(sick)",
            weights=[{"exposure": "a", "model": "sick", "numerator": "first(sick)"}],
        ),
    ),
    "a numerator of the file's columns": (
        WITH_COPIES,
        weighted(model="sick + z + before", numerator="z"),
        "the numerator of weights[1] depends on",
        weighted(model="sick + z + before", numerator="before + t2"),
    ),
    "a numerator that differs among followers": (
        WORKERS,
        spec(
            PERIODS,
            **KM,
            strategies={"s": {"a": "sick"}},
            weights=[{"exposure": "a", "model": "sick", "numerator": "lag(a)"}],
        ),
        "differs among the followers",
        spec(
            PERIODS,
            **KM,
            strategies={"s": {"a": "where(t == 0, 1, lag(a))"}},
            weights=[{"exposure": "a", "model": "sick", "numerator": "lag(a)"}],
        ),
    ),
    "few people behind a weighted curve": (
        WORKERS,
        spec(
            PERIODS, **KM, strategies=NEVER, times=[8], weights=[{"exposure": "a", "model": "sick + lag(a)"}]
        ),
        "its interval is often too narrow",
        spec(
            PERIODS, **KM, strategies=NEVER, times=[3], weights=[{"exposure": "a", "model": "sick + lag(a)"}]
        ),
    ),
    "a square that the file holds": (
        STORED,
        spec(SPELLS, method="standardization", model="z + z2", strategies={"s": {"z": 0}}),
        "'z2' seems to be computed from 'z'",
        spec(SPELLS, method="standardization", model="z + I(z**2) + a + group", strategies={"s": {"z": 0}}),
    ),
    "an interaction that the file holds": (
        STORED,
        plain(
            SPELLS, method="gformula", outcomes=[{"name": "event", "model": "a + z + a_z"}], strategies=NEVER
        ),
        "'a_z' seems to be computed from 'a'",
        plain(
            SPELLS, method="gformula", outcomes=[{"name": "event", "model": "a * z + z2"}], strategies=NEVER
        ),
    ),
    "resamples within the outcome": (
        PEOPLE,
        spec(SPELLS, **KM) | {"bootstrap": {"replicates": 5, "strata": "event"}},
        "the same number of people with 'event'",
        spec(SPELLS, **KM) | {"bootstrap": {"replicates": 5, "strata": "group"}},
    ),
    "exposure that is no straight line in the end of follow-up": (
        with_ends(),
        to_the_end(),
        "not in a straight line",
        to_the_end(model="C(end)"),
    ),
    "the exit as the end of follow-up": (with_ends(), to_the_end("exit"), "in the last period", to_the_end()),
    "the longest follow-up for all who died": (
        with_ends(),
        to_the_end("guessed"),
        "the same time to",
        to_the_end(),
    ),
    "events at time 0 in a Weibull's shape": (
        with_ends().assign(day=lambda f: np.floor(f.time)),
        to_the_end(shape={"id": "id", "exit": "day"}),
        "distorts `shape` and `hr`",
        to_the_end(),
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_warned_of_and_its_mend_is_not(slip):
    frame, slipped, words, mended = SLIPS[slip]
    assert words in warned(frame, slipped)
    assert words not in warned(frame, mended)


def test_validate_shows_what_needs_no_fit():
    said = validate(spec(SPELLS, model="a", weights=[BY_GROUP]), None, PEOPLE).describe()
    assert "\nWarning: it: the numerator of weights[1] depends on 'group'" in said
    assert said.index("Warning: ") < said.index("Information: ")


def test_a_key_among_a_generators_parameters():
    simulation = {
        "generator": "declared",
        "replicates": 2,
        "periods": 2,
        "truth_n": 1000,
        "parameters": {"seed": 4, "start": 0.2},
        "baseline": [{"name": "a", "bernoulli": "start"}],
        "outcomes": [{"name": "event", "hazard": 0.1}],
    }
    said = warned(None, {**SIMULATION, **spec({}, model="a"), "simulation": simulation})
    assert "'seed' stands under [simulation.parameters]" in said and "'start'" not in said


def test_a_truth_never_lacks_the_effect_through_a_baseline_variable():
    simulation = {
        "generator": "declared",
        "replicates": 2,
        "periods": 1,
        "truth_n": 20_000,
        "outcomes": [{"name": "event", "hazard": "0.5 * m"}],
        "strategies": NEVER,
    }
    a, m = {"name": "a", "bernoulli": 0.5}, {"name": "m", "value": "a"}
    study = {**spec({}, **KM, strategies=NEVER), "simulation": simulation | {"baseline": [a, m]}}
    with pytest.raises(InputError, match="'m' reads 'a' in `baseline`"):
        noted(None, study)
    results, _ = noted(None, study | {"simulation": simulation | {"baseline": [a], "variables": [m]}})
    assert pick(results, "risk", "truth", strategy="never") == 0


def test_a_ratio_too_large_for_a_float_is_not_called_infinite():
    frame = PEOPLE.assign(tiny=PEOPLE.z / 1200)
    assert "infinite" not in warned(frame, spec(SPELLS, model="tiny") | {"bootstrap": {"replicates": 40}})


def test_a_binary_variable_cannot_be_set_to_2():
    with pytest.raises(InputError, match=r"strategies\.two\.a: 'a' is binary"):
        noted(WORKERS, gformula(A, strategies={"two": {"a": 2}}))


def test_absorbing_weights_are_those_fitted_until_the_start():
    typed = analyse(
        TREATED, PERIODS, model="a", weights=[{"exposure": "a", "model": "sick", "type": "absorbing"}]
    )
    spelt = analyse(
        TREATED, PERIODS, model="a", weights=[{"exposure": "a", "model": "sick", "where": "lag(a) == 0"}]
    )
    pd.testing.assert_frame_equal(typed, spelt)
    with pytest.raises(InputError, match=r"weights\[1\]: 'a' goes back from 1 to 0 on"):
        noted(WORKERS, weighted(model="sick", type="absorbing"))


@pytest.mark.parametrize("causes", [("y", "d"), ("d", "y")])
@pytest.mark.parametrize("blank", ["y", "d"])
def test_a_death_counts_where_the_other_outcome_is_blank(causes, blank):
    """Of eight, one is censored in period 0, where two die of d and one of y. Of the four left, one dies of each."""
    rows = [(1, 0, 0, 1), (2, 0, 0, 1), (3, 0, 1, 0), (4, 0, np.nan, 0)]
    rows += [(k, 0, 0, 0) for k in (5, 6, 7, 8)] + [(5, 1, 1, 0), (6, 1, 0, 1), (7, 1, 0, 0), (8, 1, 0, 0)]
    frame = pd.DataFrame(rows, columns=["id", "t", "y", "d"])
    frame[blank] = frame[blank].mask(frame["d" if blank == "y" else "y"] == 1)
    analyses = {
        "km": {**KM, "event": causes[0], "competing": causes[1], "times": [2]},
        "g": {
            "method": "gformula",
            "outcomes": [{"name": name, "model": "C(t)"} for name in causes],
            "times": [2],
        },
    }
    results, notes = noted(frame, {"data": PERIODS, "analyses": analyses})
    assert_allclose(pick(results, "risk", outcome="y"), [2 / 7] * 2, rtol=1e-8)
    assert_allclose(pick(results, "risk", outcome="d"), [3 / 7] * 2, rtol=1e-8)
    assert_allclose(pick(results, "observed_risk", outcome="d"), 3 / 7, rtol=1e-8)
    assert "'y' is missing for 1 person" in notes


def test_a_weibull_model_takes_censoring_at_time_0_and_refuses_an_event_there():
    frame = people()
    more = pd.concat([frame, frame[:5].assign(id=frame.id[:5] + 1000, time=0, event=0)])
    with_them, without = (analyse(data, SPELLS, method="weibull", model="a") for data in (more, frame))
    assert_allclose(with_them[["estimate", "se"]], without[["estimate", "se"]], rtol=1e-6)
    with pytest.raises(InputError, match=r"an event comes at time 0.* on 5 rows"):
        analyse(more.assign(event=1), SPELLS, method="weibull", model="a")
