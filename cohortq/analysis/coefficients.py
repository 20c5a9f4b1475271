"""The coefficient tables of full-data fits, which statsmodels computes.

The kernels find the maximum first, because statsmodels answers aliasing with a silent pseudo-inverse and perfect
prediction with an error. From there statsmodels' own score and information give the last step and the standard
errors. They are summed over blocks of rows, so memory does not grow with the data.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information
from cohortq.kernels.matrix import Matrix
from cohortq.models.design import Design
from cohortq.models.regression import Fit, Regression
from cohortq.models.truncated import TruncatedRegression
from cohortq.models.variance import inverse, padded
from cohortq.results.vocabulary import Coefficient

_BLOCK = 20_000


def coefficient_table(
    name: str,
    terms: Sequence[str],
    regression: Regression,
    fit: Fit,
    weights: Floats,
    *,
    design: Design | None = None,
    errors: bool = True,
) -> list[Coefficient]:
    """An aliased or infinite coefficient is left empty. With the `design`, they are those of its formula."""
    p = len(fit.beta)
    of_one_level = padded(np.eye(0) if design is None else design.mixtures, len(regression.means))
    as_written = np.kron(np.eye(p // len(of_one_level)), of_one_level)
    has_likelihood = regression.sampling is None and fit.sigma != 0
    if isinstance(regression, TruncatedRegression) or not has_likelihood:
        by_term = zip(
            terms,
            (as_written @ regression.uncentred(fit.beta)).tolist(),
            fit.maximum.aliased | fit.maximum.infinite,
            strict=True,
        )
        return [Coefficient(name, term, None if unknown else value, None) for term, value, unknown in by_term]
    score = np.zeros(p)
    information = np.zeros((p, p))
    with warnings.catch_warnings(action="ignore"):  # about perfect prediction, which the notes report
        for x, y, w in _blocks(regression, regression.merged(weights)):
            block_score, hessian = _derivatives(regression, fit, x, y, w)
            score = score + block_score
            information = information - hessian
    covariance = inverse(information, fit.maximum.aliased)
    estimates = as_written @ regression.uncentred(
        fit.beta if fit.separated else fit.beta + covariance @ score
    )

    table = []
    # Column j: how the formula's coefficient j is made of the centred ones.
    mixtures = np.array([regression.uncentred(unit) for unit in np.eye(p)]) @ as_written.T
    for j, term in enumerate(terms):
        if fit.maximum.aliased[j] or (fit.maximum.infinite & (mixtures[:, j] != 0)).any():
            table.append(Coefficient(name, term, None, None))
            continue
        se = float(np.sqrt(mixtures[:, j] @ covariance @ mixtures[:, j])) if errors else None
        table.append(Coefficient(name, term, float(estimates[j]), se))
    return table


def _blocks(regression: Regression, weights: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    y = regression.y
    for matrix, positions in regression.pieces():
        yield from _blocks_of_piece(matrix, y[positions], weights[positions])


def _blocks_of_piece(matrix: Matrix, y: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    q = len(matrix.fixed)
    for start in range(0, len(y), _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(y)))
        first, end = np.searchsorted(matrix.starts, [rows.start + 1, rows.stop])
        rows_of_each = np.diff(matrix.starts[first - 1 : end + 1].clip(rows.start, rows.stop))
        x = np.empty((len(matrix.order), rows.stop - start))
        x[matrix.order[:q]] = matrix.fixed[:, first - 1 : end].repeat(rows_of_each, axis=1)
        x[matrix.order[q:]] = matrix.varying[:, rows]
        yield x.T, y[rows], weights[rows]


@cache
def _glm() -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    class Derivatives(GLM):  # type: ignore[misc]
        def initialize(self) -> None:
            """Would decompose each block for its rank, which the score and the Hessian do not need."""
            self.df_model = self.df_resid = self.wnobs = math.nan

    return Derivatives


def _derivatives(regression: Regression, fit: Fit, x: Floats, y: Floats, w: Floats) -> tuple[Floats, Floats]:
    from statsmodels.genmod import families

    if regression.family == "multinomial":
        from statsmodels.discrete.discrete_model import MNLogit

        # MNLogit takes no weights; those of an exposure model on the full data are counts of equal rows.
        rows = np.repeat(np.arange(len(y)), w.astype(np.int64))
        model = MNLogit(np.eye(regression.levels)[y[rows].astype(np.int64)], x[rows], check_rank=False)
        return model.score(fit.beta), model.hessian(fit.beta)
    family = {"logistic": families.Binomial, "normal": families.Gaussian, "poisson": families.Poisson}
    model = _glm()(y, x, family=family[regression.family](), freq_weights=w, hasconst=regression.intercept)
    scale = fit.sigma**2 if regression.family == "normal" else 1.0
    return model.score(fit.beta, scale=scale), model.hessian(fit.beta, scale=scale, observed=False)


def fit_notes(name: str, terms: Sequence[str], fit: Fit) -> list[Note]:
    notes = []
    if aliased := named(terms, fit.maximum.aliased):
        notes.append(information(f"{name} drops {aliased}: constant, or determined by earlier terms."))
    if fit.separated:
        notes.append(
            information(
                f"{name} predicts some rows perfectly, and goes on with probabilities of 0 and 1 there."
            )
        )
    return notes


def named(terms: Sequence[str], chosen: Sequence[bool] | np.ndarray) -> str:
    names = [f"'{term}'" for term, flag in zip(terms, chosen, strict=True) if flag]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
