"""Standardised means of an outcome that is measured once.

The model is fitted on those whose outcome is known. Its predictions under a strategy are averaged over everybody.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.contrasts import mean_contrasts
from cohortq.analysis.outcome_regression import outcome_values
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.row_doubts import unequal_follow_up
from cohortq.analysis.sample import Sampler
from cohortq.analysis.strategies.support import Support, changes_nobody
from cohortq.analysis.streams import Stream
from cohortq.analysis.subgroups import between_means
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL
from cohortq.errors import located
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Name
from cohortq.methods.standardization.options import StandardizationOptions
from cohortq.methods.standardization.outcome_model import NO_RISK, UNDETERMINED, OutcomeModel
from cohortq.models.design import Design
from cohortq.models.regression import Family, Fit, Regression
from cohortq.results.vocabulary import Key


class MeanModel(OutcomeModel):
    def __init__(self, options: StandardizationOptions, cohort: Cohort, terms: Mapping[str, str]) -> None:
        self.outcome = str(options.outcome)
        with located("outcome"):
            cohort.scope.require_number(self.outcome)
        super().__init__(options, cohort.layout, terms)
        outcomes = Outcomes(measured=self.outcome, missing_censors=False)
        needs = [*self.trees, *map(Name, options.subgroups)]
        self.sampler = Sampler(options, outcomes, cohort, terms, self.where, needs, predicts=True)
        rows = self.sampler.sample(cohort).rows
        self.family: Family = "logistic" if np.isin(cohort[self.outcome][rows], (0, 1)).all() else "normal"
        self.ratios = ("mean_ratio",) if self.family == "logistic" else ()
        with located("model"):
            self.design = Design(self.formula, cohort, rows)

    def fitted_rows(self, cohort: Cohort) -> tuple[Cohort, Ints]:
        return cohort, self.sampler.sample(cohort).rows

    def doubts(self, cohort: Cohort) -> list[Note]:
        notes = super().doubts(cohort)
        if self.family == "logistic":
            notes += unequal_follow_up(*self.fitted_rows(cohort), self.outcome, self.trees)
        return notes


class MeansEstimator(Estimator):
    def __init__(self, model: MeanModel, cohort: Cohort) -> None:
        self._model = model
        self._weighting = Weighting(model.sampler, cohort)
        sample = self._weighting.sample
        everybody = sample.followed
        cohort.refuse(
            everybody[1:][np.diff(cohort.person[everybody]) == 0],
            "outcome: this needs one row a person, and someone is repeated",
            "For exposure that changes before the outcome, use `gformula` with an outcome `at` a time.",
        )
        self._people = cohort.person[everybody]
        self._measured = cohort.person[sample.rows]
        self._sampling = cohort.sampling_weights(everybody)
        self._has_own_errors = not model.options.weights and not cohort.layout.needs_sandwich
        self._y = outcome_values(cohort, model.outcome, sample.rows, model.family)
        with located("model"):
            x = model.design.matrix(cohort, sample.rows)
        self._regression = Regression(
            model.family, x, self._y, self._measured, intercept=model.design.intercept,
            sampling=cohort.sampling_weights_if_any(sample.rows),
        )  # fmt: skip
        self._subgroups, self._compared = model.subgroups(cohort, everybody, everybody)
        self._notes: list[Note] = []
        self._natural = {name for name, rules in model.strategies.items() if not rules}
        self._x_under = {name: self._design_under(name, cohort) for name in model.strategies}
        self.work = len(everybody) * (100.0 + 5 * len(x) ** 2) * (1 + len(model.sampler.entries))

    def _design_under(self, strategy: str, cohort: Cohort) -> Floats:
        """(terms, people). It also notes any doubts about the strategy."""
        sample = self._weighting.sample
        rules = self._model.strategies[strategy]
        under = cohort
        with located(f"strategies.{strategy}" if rules else "model"):
            for variable, rule in rules.items():
                values = under[variable].copy()
                values[sample.followed] = evaluate(rule, under)[sample.followed]
                under = under.with_columns({variable: values})
            x = self._model.design.matrix(under, sample.followed)
        for variable in rules:
            support = Support.of(cohort[variable][sample.rows])
            if lacking := support.lacks(under[variable][sample.followed]).mean():
                self._notes.append(support.warning(strategy, variable, lacking))
        if rules and all(np.array_equal(under[name], cohort[name], equal_nan=True) for name in rules):
            self._natural.add(strategy)
            self._notes.append(changes_nobody(strategy))
        elif rules:
            self._model.check_against_weights(strategy)
        return x

    def _fit(self, total: Floats, censoring: Floats, near: tuple[Fit, Fit] | None) -> tuple[Fit, Fit]:
        """The model for the strategies, and that for the natural course, which keeps the causes of exposure."""
        fit = self._regression.fit(total, near and near[0])
        if not self._model.has_exposure_weights:
            return fit, fit
        return fit, self._regression.fit(censoring, near and near[1])

    @cached_property
    def _full(self) -> tuple[Fit, Fit]:
        return self._fit(*self._weighting.full, None)

    def _predictions(self, strategy: str, fits: tuple[Fit, Fit]) -> Floats:
        """For each person. One that would hang on the arbitrary value of an aliased coefficient is missing."""
        fit = fits[strategy in self._natural]
        x = self._x_under[strategy]
        eta = self._regression.uncentred(fit.beta) @ x
        if fit.maximum.aliased.any():
            eta[np.abs(self._regression.alias_test(fit) @ x) > 1] = np.nan
        if self._model.family == "normal":
            return eta
        chance = 1 / (1 + np.exp(-eta))
        return np.where(chance < NO_RISK, 0.0, chance) if fit.separated else chance

    def _means(self, fits: tuple[Fit, Fit], count: Floats) -> Estimates:
        model = self._model
        predictions = {name: self._predictions(name, fits) for name in self._x_under}
        rows: dict[Key, Floats] = {}
        failure = None
        for term, inside in self._subgroups.items():
            drawn = np.flatnonzero(inside & (count > 0))
            weight = count[drawn] * self._sampling[drawn]
            shares = weight / weight.sum()
            means = {
                name: shares @ each[drawn] if len(drawn) else np.nan for name, each in predictions.items()
            }
            if len(drawn) and (unknown := [name for name, mean in means.items() if np.isnan(mean)]):
                failure = UNDETERMINED.format("mean", unknown[0])
            by_strategy = {name: np.array([mean]) for name, mean in means.items()}
            compared = mean_contrasts(
                by_strategy, model.outcome, model.options.reference, binary=bool(model.ratios)
            )
            rows |= {key._replace(term=term): value for key, value in compared.items()}
        rows |= between_means(rows, self._compared)
        return Estimates(tuple(rows), np.concatenate(list(rows.values())), failure=failure)

    def estimate(self, stream: Stream) -> Estimates:
        weight = self._weighting.full[1] * self._sampling[self._weighting.sample.used]
        observed = {
            Key("observed_mean", NATURAL, self._model.outcome): float(np.average(self._y, weights=weight))
        }
        estimates = self._means(self._full, np.ones(len(self._people))).adding(observed)
        return self._weighting.with_diagnostics(estimates, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        total, censoring = (counts[self._measured] * part for part in self._weighting.compute(counts))
        return self._means(self._fit(total, censoring, self._full), counts[self._people])

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        design = self._model.design
        fit = self._full[0]
        table += coefficient_table(
            "model", design.terms, self._regression, fit, self._weighting.full[0],
            design=design, errors=self._has_own_errors,
        )  # fmt: skip
        return Explanation([*notes, *fit_notes("model", design.terms, fit), *self._notes], table)
