"""Regressions whose form is learned from the data, and their stack (van der Laan, Polley and Hubbard 2007).

scikit-learn is loaded only when one of its learners is fitted.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.models.responses import Regressors, expit

Learner = Literal["glm", "lasso", "forest", "boosting"]
Predict = Callable[[Floats], Floats]  # from (columns, rows) to each row's mean
INNER_FOLDS = 3
_PENALTIES = (0.3, 0.1, 0.03, 0.005)  # of the lasso, as shares of the least that leaves no term
_TREES = 100
_LEAST_IN_A_LEAF = 20


class Task(NamedTuple):
    x: Floats  # (columns, rows), without an intercept
    y: Floats
    weight: Floats
    bounded: bool  # y is from 0 to 1, and so must predictions be
    seed: int

    def on(self, rows: Ints) -> "Task":
        return self._replace(x=self.x[:, rows], y=self.y[rows], weight=self.weight[rows])


class Learned(NamedTuple):
    predict: Predict
    error: float  # the root mean squared error in rows that were left out, if any were


def learn(learners: Sequence[Learner], task: Task, fold: Ints, *, with_error: bool = False) -> Learned:
    """The average of the learners that best predicts each inner `fold` from the others. Each penalty is a learner."""
    rows = np.flatnonzero(task.weight)
    if not len(rows):
        raise EstimationError("no rows are left to fit a model on.")
    task = task.on(rows)
    candidates = [candidate for name in learners for candidate in _CANDIDATES[name]]
    shares = np.ones(1)
    error = np.nan
    if len(candidates) > 1 or with_error:
        held_out = _cross_validated(candidates, task, fold[rows])
        shares = _best_shares(held_out, task)
        error = np.sqrt(np.average((task.y - shares @ held_out) ** 2, weights=task.weight))
    fitted = [
        (share, _fit(candidate, task)) for share, candidate in zip(shares, candidates, strict=True) if share
    ]
    return Learned(lambda x: np.sum([share * predict(x) for share, predict in fitted], axis=0), float(error))


def _cross_validated(candidates: Sequence[Callable[[Task], Predict]], task: Task, fold: Ints) -> Floats:
    """(candidates, rows)"""
    if not np.ptp(fold):
        raise EstimationError("too few people are left for learners to be compared. Choose earlier `times`.")
    held_out = np.empty((len(candidates), len(task.y)))
    for k in np.unique(fold):
        training = task.on(np.flatnonzero(fold != k))
        for predictions, candidate in zip(held_out, candidates, strict=True):
            predictions[fold == k] = _fit(candidate, training)(task.x[:, fold == k])
    return held_out


def _best_shares(held_out: Floats, task: Task) -> Floats:
    """Not negative, with the sum 1, and the least squared error."""
    from scipy.optimize import nnls

    errors = (held_out - task.y) * np.sqrt(task.weight)
    # Under any total, the same shares are best. So a row that asks for the total 1 only sets their scale.
    with_total = np.vstack([errors.T / (np.linalg.norm(errors) or 1.0), np.ones(len(errors))])
    shares = nnls(with_total, np.append(np.zeros(len(task.y)), 1.0))[0]
    return shares / shares.sum()


def _fit(candidate: Callable[[Task], Predict], task: Task) -> Predict:
    """On the columns that vary."""
    varying = np.ptp(task.x, axis=1) > 0
    if not varying.any() or not np.ptp(task.y):
        mean = np.average(task.y, weights=task.weight)
        return lambda x: np.full(x.shape[1], mean)
    predict = candidate(task._replace(x=task.x[varying]))
    return lambda x: predict(x[varying]).clip(0, 1) if task.bounded else predict(x[varying])


def _glm(task: Task) -> Predict:
    def with_intercept(x: Floats) -> Floats:
        return np.vstack([np.ones(x.shape[1]), x])

    regressors = Regressors(with_intercept(task.x))
    if task.bounded:
        beta, _ = regressors.logistic(task.y, task.weight)
        return lambda x: expit(beta @ regressors.centred(with_intercept(x)))
    beta = regressors.inverse_information(task.weight) @ (regressors.x @ (task.weight * task.y))
    return lambda x: beta @ regressors.centred(with_intercept(x))


def _lasso(share: float, task: Task) -> Predict:
    """Logistic for a bounded response, in which a row with 0.3 counts as 0.3 of an event and 0.7 of none."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import Lasso, LogisticRegression

    def standard(x: Floats) -> Floats:
        return (x.T - task.x.mean(axis=1)) / task.x.std(axis=1)

    x = standard(task.x)
    residual = task.weight * (task.y - np.average(task.y, weights=task.weight))
    penalty = share * max(np.abs(residual @ x).max(), 1e-12)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the stack judges the fit
        if not task.bounded:
            linear = Lasso(alpha=penalty / task.weight.sum()).fit(x, task.y, task.weight)
            return lambda x: linear.predict(standard(x))
        weight = np.concatenate([task.weight * (1 - task.y), task.weight * task.y])
        event, row = np.divmod(np.flatnonzero(weight > 0), len(x))
        # liblinear penalises the intercept too, unless that column is large.
        logistic = LogisticRegression(
            C=1 / penalty, l1_ratio=1, solver="liblinear", intercept_scaling=100, random_state=task.seed
        ).fit(x[row], event, weight[weight > 0])
    return lambda x: logistic.predict_proba(standard(x))[:, 1]


def _leaf(task: Task) -> int:
    """The fewest rows that a tree may average over."""
    return max(_LEAST_IN_A_LEAF, round(len(task.y) ** 0.5))


def _forest(task: Task) -> Predict:
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(
        _TREES, min_samples_leaf=_leaf(task), max_features=0.6, random_state=task.seed
    )
    forest.fit(task.x.T, task.y, task.weight)
    return lambda x: forest.predict(x.T)


def _boosting(task: Task) -> Predict:
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(
        max_iter=_TREES,
        learning_rate=0.05,
        max_depth=3,
        min_samples_leaf=_leaf(task),
        early_stopping=False,
        random_state=task.seed,
    )
    with _threads().limit(limits=1):
        trees.fit(task.x.T, task.y, task.weight if np.ptp(task.weight) else None)

    def predict(x: Floats) -> Floats:
        with _threads().limit(limits=1):
            return trees.predict(x.T)

    return predict


@cache
def _threads() -> Any:
    """It finds only the libraries that are loaded, so it is made after scikit-learn's OpenMP is."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_CANDIDATES: dict[Learner, list[Callable[[Task], Predict]]] = {
    "glm": [_glm],
    "lasso": [partial(_lasso, share) for share in _PENALTIES],
    "forest": [_forest],
    "boosting": [_boosting],
}
