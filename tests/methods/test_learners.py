"""Learners, their stack, and cross-fitting."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from cohortq import InputError
from cohortq.analysis.streams import Stream
from cohortq.models.learners import Task, learn
from cohortq.study.preparation import prepare_study
from cohortq_service import Client
from support import sequential
from support.studies import PERIODS, analyse, estimator, noted, pick, spec, workers

FRAME = workers(900, seed=2, periods=3, staggered=False).assign(
    fold=lambda f: f.id % 3, family=lambda f: f.id // 4
)
OF_A = {"exposure": "a", "model": "sick + lag(a)"}
LOSS = {"censoring": "lost", "model": "sick"}
OPTIONS = {
    "model": "a + lag(a) + dose + lag(dose) + sick + z",
    "weights": [OF_A, LOSS],
    "strategies": {"once_sick": {"a": "lag(a) or sick"}},
}


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize(
    ("learners", "shape"),
    [
        (["glm"], "straight"),
        (["lasso"], "straight"),
        (["forest"], "ends"),
        (["boosting"], "ends"),
        (["glm", "boosting"], "ends"),
        (["glm", "boosting"], "straight"),
    ],
)
def test_a_learner_finds_the_mean(learners, shape, bounded):
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, (3, 4000))
    mean = expit(0.6 * x[0] - 1) if shape == "straight" else 0.2 + 0.5 * (np.abs(x[0]) > 1)
    y = (random.random(4000) < mean).astype(float)
    weight = random.poisson(2, 4000).astype(float)
    y[weight == 0] = 1 - y[weight == 0]
    learned = learn(learners, Task(x, y, weight, bounded, 0), np.arange(4000) % 3, with_error=True)
    assert np.sqrt(np.mean((learned.predict(x) - mean) ** 2)) < 0.3 * mean.std()
    assert_allclose(learned.error**2, np.mean(mean * (1 - mean)), rtol=0.1)


@pytest.mark.parametrize("where", ["model", "weights"])
def test_cross_fitting_as_written_out_in_statsmodels(where):
    learning = {"learners": "glm"} if where == "model" else {"weights": [OF_A | {"learners": "glm"}, LOSS]}
    results = analyse(FRAME, PERIODS, method="sdr", folds="fold", **OPTIONS | learning)
    by_fold = [
        sequential.values(FRAME, "sdr", "once_sick", 3, FRAME.id[FRAME.fold != k])[0] for k in range(3)
    ]
    values = pd.concat(each[each.index % 3 == k] for k, each in enumerate(by_fold))
    assert_allclose(pick(results, "risk", strategy="once_sick"), values.mean(), rtol=1e-6)
    assert_allclose(pick(results, "risk", "se", strategy="once_sick"), values.sem(), rtol=1e-6)


@pytest.mark.parametrize("method", ["ltmle", "sdr"])
def test_learners_serve_every_kind_of_exposure(method):
    frame = FRAME.assign(level=FRAME.a + (FRAME.dose > 1.5))
    weights = [
        {"exposure": "level", "model": "sick + z", "type": "categorical"},
        {"exposure": "dose", "model": "sick + z", "type": "normal"},
        LOSS | {"by": "t"},
    ]
    options = {"method": method, "model": "level + dose + sick + z", "times": [2]}
    options["strategies"] = {"one": {"level": 1}, "less": {"dose": "0.9 * dose"}}
    learning = [entry | {"learners": "glm"} for entry in weights]
    plain, learned = (analyse(frame, PERIODS, weights=each, **options) for each in (weights, learning))
    assert (np.abs(pick(learned, "risk") - pick(plain, "risk")) < 0.5 * pick(plain, "risk", "se")).all()


def test_a_cluster_stays_in_one_fold():
    prepared = estimator(FRAME, PERIODS | {"cluster": "family"}, method="sdr", learners="glm", **OPTIONS)
    fold = prepared.folds.of_people(Stream(0, "", 0, ""))
    assert pd.Series(fold).groupby(np.arange(1, 901) // 4).nunique().max() == 1
    assert np.ptp(np.bincount(fold)) < 10 and fold.max() == 4
    with pytest.raises(InputError, match="'fold' differs within a cluster"):
        analyse(FRAME, PERIODS | {"cluster": "family"}, method="sdr", learners="glm", folds="fold", **OPTIONS)


@pytest.mark.usefixtures("shell")
@pytest.mark.long
def test_folds_are_work_that_workers_share_and_change_no_bit(tmp_path):
    weights = [OF_A | {"learners": ["boosting"]}, LOSS]
    study = spec(
        PERIODS, method="ltmle", learners=["lasso"], folds=2, times=[2], **OPTIONS | {"weights": weights}
    )
    study["analyses"]["other"] = {"like": "it", "method": "sdr", "learners": ["forest"], "times": [1]}
    assert prepare_study(study, data=FRAME).plan.parts == 4
    with Client(home=tmp_path) as client, warnings.catch_warnings(action="ignore"):
        shared = client.run(study, data=FRAME, workers=2)
    pd.testing.assert_frame_equal(shared, noted(FRAME, study)[0], check_exact=True)
    assert not shared.estimate.equals(noted(FRAME, study, seed=1)[0].estimate)


def test_scikit_learn_is_loaded_only_for_its_learners(shell, tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    study = spec(PERIODS | {"path": "rows.csv"}, method="ltmle", learners="glm", **OPTIONS)
    program = f"import sys, cohortq; cohortq.analyze(None, {study!r}); print('sklearn' in sys.modules)"
    assert shell.run([sys.executable, "-c", program]).stdout == "False\n"
