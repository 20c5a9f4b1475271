"""The trials of one data set: their odds ratios and their risks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cohortq.analysis.coefficients import named
from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.influence import Curve, StrategyTable
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import reported_periods
from cohortq.analysis.weights.diagnostics import nonpositivity_warnings
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import ranks
from cohortq.errors import EstimationError, InputError, counted, located
from cohortq.kernels.trials import TrialRows
from cohortq.methods.target_trials.model import TrialFit, TrialModel
from cohortq.methods.target_trials.options import ARMS
from cohortq.methods.target_trials.risks import StandardRisks
from cohortq.methods.target_trials.weights import TrialWeights, summaries
from cohortq.results.vocabulary import Coefficient, Key

if TYPE_CHECKING:
    from cohortq.methods.target_trials.method import TargetTrials

_UNDETERMINED = (
    "a risk needs a term that the trials do not determine. Simplify `model`, or choose earlier `times`."
)


class TrialsEstimator(Estimator):
    def __init__(self, method: "TargetTrials", cohort: Cohort) -> None:
        options = method.options
        self._method = method
        marked = method.marked(cohort)
        self._sample = method.sampler.sample(marked)
        values = method.values(marked)
        self._trials = trials = values.trials
        self._longest = {
            name: int(trials.length[trials.arm == arm].max(initial=0)) for name, arm in ARMS.items()
        }
        if not min(self._longest.values()):
            raise EstimationError(
                f"no trial is {min(self._longest, key=self._longest.__getitem__)}. Check `eligible`: it should read "
                f"only the past of '{options.treatment}'."
            )
        self._weights = TrialWeights(method.sampler, marked, trials)
        self._marked = marked  # the weights do not keep it alive
        self._model = TrialModel(method.columns, values)
        self._unit = ranks(marked.units(trials.rows).astype(float))
        self._periods = reported_periods(
            options.times, 0, (max if options.times else min)(self._longest.values())
        )
        first_rows = values.first_rows()
        with located("population"):
            population = first_rows.holds(method.population, np.arange(first_rows.size), "population")
            if not population.any():
                raise InputError("this holds in no trial. Widen it.")
        self._risks = StandardRisks(method.columns, values, self._model, population, self._periods)
        self._table = StrategyTable(
            "risk", options.event, (self._periods + 1.0).tolist(), "untreated", ratios=True
        )
        self.work = 40.0 * trials.length.sum() + 20.0 * population.sum() * self._periods[-1]
        self.work += len(trials.rows) * (300.0 * len(options.weights) + 5 * len(method.columns.order) ** 2)

    @cached_property
    def _rows(self) -> TrialRows:
        return self._weights.rows(None)

    @cached_property
    def full(self) -> TrialFit:
        return self._model.fit(self._rows)

    @cached_property
    def _influence(self) -> Floats:
        return self._model.influence(self._rows, self.full, self._unit)

    @cached_property
    def _standard_errors(self) -> Floats:
        return np.linalg.norm(self._influence @ self._method.columns.mixtures.T, axis=0)

    def _failure(self, curves: dict[str, Curve]) -> str | None:
        return _UNDETERMINED if any(np.isnan(curve.values).any() for curve in curves.values()) else None

    def estimate(self, stream: Stream) -> Estimates:
        context = self._method.context
        odds = self._method.terms.estimates(self.full.beta, self.full.maximum, self._standard_errors)
        errors = self._unit, self._influence
        curves = {arm: self._risks.curve(arm, self.full, self._rows.copies, errors) for arm in ARMS}
        risks = self._table.with_errors(
            curves, context.level, None if context.simulated else stream.generator()
        )
        risks.failure = self._failure(curves) if self._method.options.times else None
        return odds.joined(risks).adding(self._diagnostics())

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        rows = self._weights.rows(counts)
        fit = self._model.fit(rows, self.full)
        curves = {arm: self._risks.curve(arm, fit, rows.copies) for arm in ARMS}
        risks = replace(self._table.resampled(curves), failure=self._failure(curves))
        return self._method.terms.resampled(fit.beta, fit.maximum).joined(risks)

    def _diagnostics(self) -> dict[Key, float]:
        trials = self._trials
        counts = {"trials": np.ones(len(trials.rows)), "person_time": trials.length, "events": trials.event}
        rows = {
            Key(quantity, name, self._method.options.event): float(values[trials.arm == arm].sum())
            for quantity, values in counts.items()
            for name, arm in ARMS.items()
        }
        if self._method.options.weights:
            rows |= {Key(quantity): value for quantity, value in summaries(self._rows).items()}
        return rows

    def explain(self, stream: Stream) -> Explanation:
        terms = self._method.terms
        of_weights, table = self._weights.models.explain()
        maximum = self.full.maximum
        infinite = (self._method.columns.mixtures != 0) @ maximum.infinite
        for row, is_infinite in zip(
            terms.table(self.full.beta, maximum, self._standard_errors), infinite, strict=True
        ):
            table.append(Coefficient(row.model, row.term, None, None) if is_infinite else row)
        notes = [
            *self._sample.notes,
            *nonpositivity_warnings(self._weights.models.nonpositive()),
            *of_weights,
        ]
        return Explanation([*notes, *terms.notes(), *self._doubts()], table)

    def _doubts(self) -> Iterator[Note]:
        if self._trials.incomplete:
            yield warning(f"complete cases: {counted(self._trials.incomplete, 'trial')} left out.")
        if infinite := named(self._method.columns.design.terms[1:], self.full.maximum.infinite[1:]):
            yield information(
                f"model predicts some rows perfectly by {infinite}, and goes on with hazards of 0 or 1 there."
            )
        for arm, longest in self._longest.items():
            if longest <= self._periods[-1]:
                yield warning(
                    f"no {arm} trial is followed past {longest}. Later risks rest on the form of `model` alone."
                )
        if self._method.options.weights:
            of_weights = summaries(self._rows)
            if (share := of_weights["effective_n"] / self._trials.length.sum()) < 0.1:
                yield warning(
                    f"a few large weights (up to {of_weights['weight_max']:.3g}) dominate: the rows count as "
                    f"{share:.2%} of their number. Consider a `numerator`, a `horizon`, or `truncate`."
                )
