"""The pooled logistic model of all the trials' rows."""

import copy
import math
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from cohortq.analysis.row_parts import RowParts
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members
from cohortq.errors import EstimationError, located
from cohortq.kernels.llvm import WIDTH
from cohortq.kernels.newton import Maximum, maximise_in_python
from cohortq.kernels.trials import TrialColumns, TrialRows, trial_likelihood
from cohortq.language.evaluate import evaluate
from cohortq.language.factors import Factor
from cohortq.language.formula import Formula
from cohortq.language.tree import names
from cohortq.methods.target_trials.options import ARM, FOLLOWUP, TRIAL
from cohortq.methods.target_trials.trials import Trials
from cohortq.models.conditioning import Conditioning, rows_to_judge
from cohortq.models.design import Design
from cohortq.models.variance import inverse

_MOST_EXAMPLES = 200_000


def reads_followup(factor: Factor) -> bool:
    return FOLLOWUP in names(factor.tree)


class TrialValues:
    """What each trial of one data set has on its first row."""

    def __init__(self, parts: RowParts, cohort: Cohort, trials: Trials) -> None:
        self._parts = parts
        self._cohort = cohort
        self.trials = trials
        self._values: Mapping[str, Floats] = parts.values(cohort, trials.rows)

    def rows(self, trial: Ints, followup: Ints, arm: float | None = None) -> Cohort:
        """Some of the trials' rows, as they are or in one `arm`."""
        trials = self.trials
        running = {
            ARM: trials.arm[trial] if arm is None else np.full(len(trial), arm),
            TRIAL: trials.time[trial],
            FOLLOWUP: followup.astype(float),
        }
        return self._parts.on_pieces(
            self._values, trial, running, lambda k: self._cohort.describe(trials.rows[k])
        )

    def first_rows(self, arm: float | None = None) -> Cohort:
        every = np.arange(len(self.trials.rows))
        return self.rows(every, np.zeros_like(every), arm)

    def examples(self, formula: Formula) -> Cohort:
        """The rows that fix levels and knots: all of them, or of many an even share, and one of each level."""
        length = self.trials.length
        ends = length.cumsum()
        if not ends[-1]:
            raise EstimationError("every trial is censored on its first row.")
        chosen = rows_to_judge(int(ends[-1]), _MOST_EXAMPLES)
        trial = np.searchsorted(ends, chosen, side="right")
        followup = chosen - (ends - length)[trial]
        lacking = np.setdiff1d(np.arange(length.max()), followup)
        trial = np.append(trial, np.full(len(lacking), length.argmax()))
        followup = np.append(followup, lacking)
        for factor in (
            factor for factor in formula.factors if factor.categorical and not reads_followup(factor)
        ):
            values = evaluate(factor.tree, self.first_rows())
            levels = np.searchsorted(factor.points, values, side="right") if factor.kind == "cut" else values
            one_of_each = np.unique(levels, return_index=True)[1]
            lacking = one_of_each[~np.isin(levels[one_of_each], levels[trial])]
            trial = np.append(trial, lacking)
            followup = np.append(followup, np.zeros_like(lacking))
        return self.rows(trial, followup)


class TrialDesign:
    """Each column as a trial's part times a part in followup. Columns with the same such part are a group."""

    def __init__(self, formula: Formula, values: TrialValues) -> None:
        examples = values.examples(formula)
        with located("model"):
            self._written = Design(formula, examples, np.arange(examples.size))
            of_columns = self._in_followup(values, int(values.trials.length.max()))
            u = self._of_trials(values, None)
        _, first_of_group, group = np.unique(of_columns, axis=0, return_index=True, return_inverse=True)
        self.has_arm = self._written.columns_with(lambda factor: ARM in names(factor.tree))
        self._first_of_group = first_of_group
        self.groups = members(group.ravel())
        self.order = np.concatenate(self.groups)
        self.mixtures = np.eye(len(u))
        for columns in self.groups:
            self.mixtures[np.ix_(columns, columns)] = _well_conditioned(u[columns])
        self.design = copy.copy(self._written)  # as it is fitted
        self.design.conditioning = Conditioning(self.mixtures, np.zeros(len(u)))

    def _in_followup(self, values: TrialValues, length: int) -> Floats:
        rows = values.rows(np.zeros(length, np.int64), np.arange(length))
        return self._written.partial_matrix(rows, np.arange(length), reads_followup)

    def _of_trials(self, values: TrialValues, arm: float | None) -> Floats:
        rows = values.first_rows(arm)
        return self._written.partial_matrix(
            rows, np.arange(rows.size), lambda factor: not reads_followup(factor)
        )

    def u(self, values: TrialValues, arm: float | None = None, only: Ints | slice = slice(None)) -> Floats:
        """(trials, columns in order of group), or `only` some of those."""
        with located("model"):
            return self._of_trials(values, arm).T @ self.mixtures[:, self.order[only]]

    def v(self, values: TrialValues, length: int) -> Floats:
        """(groups, followup)"""
        with located("model"):
            return self._in_followup(values, length)[self._first_of_group]


def _well_conditioned(u: Floats) -> Floats:
    """The mixtures of one group's columns that are centred, and not nearly collinear."""
    has_constant = bool((u[0] == 1).all())
    conditioning = Conditioning.of(
        u[:, rows_to_judge(u.shape[1])], intercept=has_constant, baseline_hazard=False
    )
    mixtures = np.eye(len(u)) if conditioning is None else conditioning.mixtures.copy()
    if has_constant:
        mixed = mixtures.T @ u
        mixtures[0, 1:] -= np.where(np.ptp(mixed, axis=1), mixed.mean(axis=1), mixed[:, 0])[1:]
    return mixtures


class TrialFit(NamedTuple):
    beta: Floats  # of the columns that are fitted, in the formula's order
    maximum: Maximum


class TrialModel:
    def __init__(self, design: TrialDesign, values: TrialValues) -> None:
        self._order = design.order
        self._intercept = design.design.intercept
        sizes = [len(columns) for columns in design.groups]
        u = design.u(values)
        v = design.v(values, int(values.trials.length.max()))
        pairs = [(g, h) for h, g in combinations_with_replacement(range(len(v)), 2) if (v[g] * v[h]).any()]
        with_products = np.vstack([v, *(v[g] * v[h] for g, h in pairs)])
        is_used = with_products != 0
        spans = np.column_stack([is_used.argmax(axis=1), is_used.shape[1] - is_used[:, ::-1].argmax(axis=1)])
        spans[:, 0] -= spans[:, 0] % WIDTH
        in_tiles = np.pad(with_products, [(0, 0), (0, -v.shape[1] % WIDTH)])
        self.columns = TrialColumns(u, np.cumsum([0, *sizes]), in_tiles, spans, np.array(pairs, np.int64))
        self.spread = self._in_formulas_order(
            np.maximum(u.max(axis=0), -u.min(axis=0)) * np.abs(v).max(axis=1).repeat(sizes)
        )
        self._one_unit = np.zeros(len(u), np.int64)

    def _in_formulas_order(self, values: Floats) -> Floats:
        return values[..., np.argsort(self._order)]

    def _derivatives(self, rows: TrialRows, beta: Floats, unit: Ints) -> tuple[float, Floats, Floats]:
        """The log likelihood, each unit's score, and the information."""
        scores = np.zeros((unit.max() + 1, len(beta)))
        lower = np.zeros((len(beta), len(beta)))
        value = trial_likelihood(rows, self.columns, beta[self._order], unit, scores, lower)
        information = self._in_formulas_order(self._in_formulas_order(lower + np.tril(lower, -1).T).T)
        return value, self._in_formulas_order(scores), information

    def fit(self, rows: TrialRows, near: TrialFit | None = None) -> TrialFit:
        events = float(rows.copies @ rows.event)
        if not events:
            raise EstimationError("there are no events in the trials.")

        def log_likelihood(beta: Floats, score: Floats, information: Floats, scale: Floats) -> float:
            value, (score[:],), information[:] = self._derivatives(rows, beta, self._one_unit)
            scale[:] = information.diagonal()
            return value

        flat = np.zeros(len(self._order))
        flat[0] = math.log(events / max(float(rows.copies @ rows.length) - events, 0.5)) * self._intercept
        starts = [flat] if near is None else [near.beta, flat]
        for start in starts:
            beta = start.copy()
            judged_at = flat if near is not None and near.maximum.infinite.any() else start
            maximum = maximise_in_python(log_likelihood, judged_at, beta, self.spread)
            if maximum.converged:
                return TrialFit(beta, maximum)
        raise EstimationError(
            "the model did not converge. Simplify it, or look for a weight that is too large."
        )

    def influence(self, rows: TrialRows, fit: TrialFit, unit: Ints) -> Floats:
        """(units, columns): of each on the coefficients. Its square is the sandwich."""
        _, scores, information = self._derivatives(rows, fit.beta, unit)
        return scores @ inverse(information, fit.maximum.aliased)
