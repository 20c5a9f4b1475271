import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cohortq import InputError
from cohortq.study.preparation import prepare_study
from cohortq.study.replay import Replay
from support.reference import PEOPLE, assert_as_in_r, of_r
from support.studies import SPELLS, analyse, noted, pick, spec, warned

STACKED = SPELLS | {"imputation": "copy"}
COPIES = [
    PEOPLE.assign(copy=k, z=PEOPLE.z + (PEOPLE.id % 3 == 0) * np.sin(PEOPLE.id * k)) for k in range(1, 5)
]
ORIGINAL = PEOPLE.assign(copy=0, z=PEOPLE.z.mask(PEOPLE.id % 3 == 0))
FRAME = pd.concat([ORIGINAL, *COPIES]).sample(frac=1, random_state=0)
MEAN = {
    "data": {"imputation": "copy"},
    "analyses": {"it": {"method": "linear", "outcome": "y", "model": "1"}},
}


def test_rubins_rules_on_paper():
    """The means are 2 and 4, each with variance 1/3. So the total is 1/3 + 1.5 * 2, of which 9/10 is imputation's.

    The degrees of freedom are then 1 / 0.81 and 3/5 * 2 * 0.1, combined as resistors in parallel.
    """
    results, _ = noted(pd.DataFrame({"copy": [1, 1, 1, 2, 2, 2], "y": [1, 2, 3, 3, 4, 5]}), MEAN)
    freedom = 1 / (0.81 + 1 / 0.12)
    se = (10 / 3) ** 0.5
    assert_allclose(
        results[["estimate", "se", "upper"]].iloc[0], [3, se, 3 + stats.t.ppf(0.975, freedom) * se]
    )


def test_as_in_mice():
    cox = analyse(FRAME, STACKED, model="a + z")
    linear = noted(
        FRAME,
        {"data": STACKED, "analyses": {"it": {"method": "linear", "outcome": "time", "model": "a + z"}}},
    )[0]
    for results, quantity, case in (
        (cox, "log_hr", "imputed_cox"),
        (linear, "coefficient", "imputed_linear"),
    ):
        assert_as_in_r(results, quantity, case)
        assert_allclose(pick(results, quantity, "lower"), of_r(f"{case}_lower"), rtol=1e-7)
    for column in ("estimate", "lower", "upper"):
        assert_allclose(pick(cox, "hr", column), np.exp(pick(cox, "log_hr", column)))


def test_proper_imputations_cover_the_truth():
    """Half of 40 values are missing, and are drawn from their posterior. One copy alone would cover about 75%."""
    random = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        seen = random.normal(size=20)
        sd = seen.std(ddof=1) * np.sqrt(19 / random.chisquare(19, 5))
        drawn = random.normal(random.normal(seen.mean(), sd / 20**0.5), sd, (20, 5))
        frame = pd.DataFrame({"copy": np.tile(range(1, 6), 40), "y": np.append(seen.repeat(5), drawn)})
        (row,) = noted(frame, MEAN)[0].itertuples()
        covered.append(row.lower < 0 < row.upper)
    assert 0.9 <= np.mean(covered) < 1


def test_resamples_take_the_copies_in_turn():
    options = {
        "method": "standardization",
        "model": "a + z + t",
        "strategies": {"no": {"a": 0}},
        "times": [4],
    }
    prepared = prepare_study(spec(STACKED, **options) | {"bootstrap": {"replicates": 2}}, data=FRAME)
    replay = Replay(prepared.spec, prepared.table, 2, None)
    _, (_, second), *_ = replay.data().groupby("copy")
    full = np.array([pick(analyse(copy, SPELLS, **options), "risk") for copy in COPIES])
    further = (np.sqrt((len(full) + 1) / (len(full) - 1)) - 1) * (full[1] - full.mean(axis=0))
    assert_allclose(
        pick(replay.results(print), "risk"), pick(analyse(second, SPELLS, **options), "risk") + further
    )


def test_a_bootstrap_has_the_uncertainty_of_imputing():
    """Half the outcomes are imputed. Resamples of the copies' mean would have about 0.6 of Rubin's error."""
    random = np.random.default_rng(0)
    a = np.arange(400) % 2
    y = a + random.normal(size=400)
    copies = [
        pd.DataFrame(
            {
                "copy": k,
                "a": a,
                "y": np.append(y[:200], a[200:] * random.normal(1, 0.14) + random.normal(size=200)),
            }
        )
        for k in range(1, 6)
    ]
    study = {
        "data": {"imputation": "copy"},
        "analyses": {"it": {"method": "linear", "outcome": "y", "model": "a"}},
    }
    by_rules, resampled = (
        noted(pd.concat(copies), study, **{"bootstrap.replicates": n})[0] for n in (0, 1000)
    )
    assert_allclose(resampled.se, by_rules.se, rtol=0.07)


def test_copies_that_are_numbered_from_0_get_a_warning():
    assert (
        "copy 0 has no missing value"
        in noted(FRAME.query("copy > 0").eval("copy = copy - 1"), spec(STACKED, model="z"))[1]
    )


def test_diagnostics_are_means_and_notes_come_once():
    options = {"model": "a", "weights": [{"exposure": "a", "model": "z"}]}
    results, notes = noted(FRAME, spec(STACKED, **options))
    assert_allclose(
        pick(results, "weight_max"),
        np.mean([pick(analyse(copy, SPELLS, **options), "weight_max") for copy in COPIES]),
    )
    assert notes.count("weights as known") == 1


def test_knots_are_those_of_one_copy():
    """Or a coefficient would mean something else in each."""
    knots = np.quantile(COPIES[0].z, [0.1, 0.5, 0.9]).tolist()
    chosen, stated = (analyse(FRAME, STACKED, model=f"rcs(z, {k})") for k in (3, knots))
    assert_allclose(pick(chosen, "log_hr"), pick(stated, "log_hr"))


@pytest.mark.parametrize(
    ("frame", "name", "message"),
    [
        (FRAME, "a", "take 2 to 1,000 imputed copies, and 'a' numbers 1"),
        (FRAME, "born", "'born' is not a whole number on data row"),
        (FRAME, "cpy", "data.imputation: there is no column 'cpy'. Did you mean 'copy'"),
        (FRAME.query("copy != 2 or id > 1"), "copy", "copy 2 has 299 people, who are not the 300 of copy 1"),
        (FRAME.assign(copy=FRAME["copy"] + 1), "copy", "z is missing on 100 rows"),
        (FRAME.assign(z=FRAME.z.mask(FRAME["copy"] == 3)), "copy", "in imputed copy 3, model: z is missing"),
    ],
)
def test_copies_that_were_misunderstood(frame, name, message):
    with pytest.raises(InputError, match=message):
        analyse(frame, SPELLS | {"imputation": name}, model="a + z")


def test_copies_that_pass_for_one_large_cohort_are_warned_of():
    stacked = pd.concat(COPIES).rename(columns={"copy": ".imp"})
    assert 'Set imputation = ".imp"' in warned(stacked, spec({"exit": "time"}, model="a"))
