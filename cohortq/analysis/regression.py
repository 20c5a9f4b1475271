"""What every method that reports one model's coefficients is built on: its rows, weights, terms and errors."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation, Method
from cohortq.analysis.sample import Sampler
from cohortq.analysis.streams import Stream
from cohortq.analysis.terms import Terms
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import InputError, located
from cohortq.kernels.newton import Maximum
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.tree import Expression
from cohortq.models.design import Design


class RegressionMethod(Method):
    """Its options have a `model`, besides those of `FollowUpOptions`."""

    # What a coefficient is called in the results, and then, if there is a second name, what its exponential is.
    quantities: ClassVar[tuple[str, ...]]
    has_baseline_hazard: ClassVar[bool] = False  # which takes the place of an intercept
    honours: ClassVar[Collection[str]] = ("sampling_weight", "cluster")
    always_robust: str | None = None  # what makes only the sandwich valid, besides the design and any weights
    reference: "RegressionEstimator[Any]"

    def __init__(self, options: Any, cohort: Cohort, context: Context, outcome: str) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        self.ratios = self.quantities[1:]
        self.robust = is_robust(options, cohort.layout, self.always_robust)
        with located("where"):
            where = condition(options.where, cohort.scope)
        with located("model"):
            formula = compile_formula(options.model, cohort.scope, context.terms)
        self.sampler = self.select_rows(cohort, where, [factor.tree for factor in formula.factors])
        with located("model"):
            rows = self.sampler.sample(cohort).rows
            self.design = Design(formula, cohort, rows, baseline_hazard=self.has_baseline_hazard)
        self.terms = Terms(self.design, self.quantities, outcome, lambda: self.reference.full.maximum)

    @abstractmethod
    def select_rows(self, cohort: Cohort, where: Expression | None, covariates: list[Expression]) -> Sampler:
        """What says which rows the model is fitted on."""

    def doubts(self) -> list[Note]:
        notes = [*self.sampler.doubts(self._cohort), *self.sampler.confounding_left(self._cohort)]
        return notes + self.known_weights(self.options.weights)


def is_robust(options: Any, layout: Layout, always: str | None) -> bool:
    """Whether the standard errors are the sandwich. `always` is a reason of the method's own for that."""
    reasons = {
        "`weights`": options.weights,
        "`sampling_weight`": layout.sampling_weight,
        "`cluster`": layout.cluster,
    }
    reason = always or next((key for key, given in reasons.items() if given), None)
    asked = getattr(options, "robust", None)
    if reason and asked is False:
        raise InputError(f"robust: with {reason}, only the robust standard error is valid. Remove this key.")
    return bool(reason or asked)


class Fitted(Protocol):
    @property
    def beta(self) -> Floats:
        """Of the design's columns, and then any further parameters."""

    @property
    def maximum(self) -> Maximum: ...


AnyFit = TypeVar("AnyFit", bound=Fitted)


class RegressionEstimator(Estimator, Generic[AnyFit]):
    """A subclass says how to fit the model, and what its standard errors are."""

    def __init__(self, method: RegressionMethod, cohort: Cohort) -> None:
        self.method: Any = method
        self.weighting = Weighting(method.sampler, cohort)
        self.rows = self.weighting.sample.rows
        self.person = cohort.person[self.rows]
        self.sampling = cohort.sampling_weights(self.rows)
        # Each row's person or cluster, if the errors are the sandwich.
        self.unit = cohort.units(self.rows) if method.robust else None

    def design_matrix(self, cohort: Cohort) -> Floats:
        """(terms, rows), newly made."""
        with located("model"):
            return self.method.design.matrix(cohort, self.rows)

    @abstractmethod
    def fit(self, count: Floats, weight: Floats, near: AnyFit | None) -> AnyFit:
        """With each row taken `count` times, and each copy given `weight`. `near` is a fit to start from."""

    @abstractmethod
    def standard_errors(self) -> Floats | None:
        """Of the full data's coefficients, as the formula has them."""

    @cached_property
    def full(self) -> AnyFit:
        return self.fit(np.ones(len(self.rows)), self.sampling * self.weighting.full[0], None)

    def refit(self, counts: Floats) -> AnyFit:
        return self.fit(counts[self.person], self.sampling * self.weighting.compute(counts)[0], self.full)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the full data's fit."""
        return len(self.rows) - int(np.count_nonzero(~self.full.maximum.aliased))

    def coefficients(self) -> Estimates:
        """Of the full data."""
        return self.method.terms.estimates(self.full.beta, self.full.maximum, self.standard_errors())

    def estimate(self, stream: Stream) -> Estimates:
        return self.weighting.with_diagnostics(replace(self.coefficients(), freedom=self.freedom), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        fit = self.refit(counts)
        return self.method.terms.resampled(fit.beta, fit.maximum)

    def explain(self, stream: Stream) -> Explanation:
        of_weights = self.weighting.explain()
        terms = self.method.terms
        table = terms.table(self.full.beta, self.full.maximum, self.standard_errors())
        return Explanation(of_weights.notes + terms.notes(), of_weights.coefficients + table)
