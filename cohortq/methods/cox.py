"""Cox's proportional hazards model on start-stop rows: hazard(t) = baseline(t, stratum) * exp(x'b).

With `weights` it is a marginal structural model.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.errors import EstimationError, InputError, located
from cohortq.kernels.cox import RiskSets
from cohortq.kernels.matrix import group_starts
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.tree import Name
from cohortq.methods.base import Estimates, Estimator, Explanation, Method
from cohortq.methods.sample import Sampler, SurvivalOptions
from cohortq.methods.weighting import Weighting
from cohortq.models.design import Design
from cohortq.models.hazards import CoxFit, CoxModel, build_risk_sets
from cohortq.models.tables import named
from cohortq.results import Coefficient, Key
from cohortq.spec.schema import Columns
from cohortq.streams import Stream


class CoxOptions(SurvivalOptions):
    ties: Literal["efron", "breslow"] = "efron"
    strata: Columns = []
    robust: bool | None = None


class Cox(Method):
    Options = CoxOptions
    reference: "CoxEstimator"

    def __init__(self, options: CoxOptions, cohort: Cohort, terms: Mapping[str, str]) -> None:
        super().__init__(options, cohort, terms)
        self.options = options
        if options.weights and options.robust is False:
            raise InputError(
                "robust: with `weights`, only the robust standard error is valid. Remove this key."
            )
        with located("strata"):
            for name in options.strata:
                cohort.scope.labels(name)
        with located("where"):
            where = condition(options.where, cohort.scope)
        with located("model"):
            formula = compile_formula(options.model, cohort.scope, terms)
        needs = [*(factor.tree for factor in formula.factors), *map(Name, options.strata)]
        self.sampler = Sampler(options, [options.event], cohort, terms, where, needs)
        with located("model"):
            self.design = Design(formula, cohort, self.sampler.sample(cohort).rows, baseline_hazard=True)
            if not self.design.terms:
                raise InputError("there is no term that varies in the rows used. A Cox model needs one.")

    def prepare(self, cohort: Cohort) -> "CoxEstimator":
        return CoxEstimator(self, cohort)

    @cached_property
    def dropped(self) -> Flags:
        """The terms that are aliased in the reference data. Any other aliasing changes what a term means."""
        with suppress(EstimationError):
            if not (aliased := self.reference.full.maximum.aliased).all():
                return aliased
        return np.zeros(len(self.design.terms), dtype=bool)

    @cached_property
    def reported(self) -> tuple[Ints, tuple[Key, ...]]:
        kept = np.flatnonzero(~self.dropped)
        event, terms = self.options.event, self.design.terms
        return kept, tuple(Key(quantity, "", event, terms[j]) for quantity in ("log_hr", "hr") for j in kept)


class CoxEstimator(Estimator):
    def __init__(self, method: Cox, cohort: Cohort) -> None:
        self._method, options = method, method.options
        self._weighting = Weighting(method.sampler, cohort)
        rows = self._weighting.sample.rows
        self._person = cohort.person[rows]
        with located("model"):
            x = method.design.matrix(cohort, rows)
        sets = cohort.shared(
            ("risk sets", method.sampler.key, *options.strata), lambda: self._risk_sets(cohort)
        )
        self._model = CoxModel(x, sets, efron=options.ties == "efron")
        self.work = len(rows) * (30.0 + 10 * len(x) + len(x) ** 2) * (2 if options.weights else 1)

    def _risk_sets(self, cohort: Cohort) -> RiskSets:
        sample, options = self._weighting.sample, self._method.options
        if not (event := sample.event == 1).any():
            raise EstimationError(f"there are no events: '{options.event}' is never 1 in the rows used.")
        with located("strata"):
            stratum = stratify(cohort, options.strata, sample.rows) if options.strata else None
        entry, exit = cohort.intervals
        return build_risk_sets(entry[sample.rows], exit[sample.rows], event, stratum)

    @cached_property
    def full(self) -> CoxFit:
        return self._model.fit(np.ones(len(self._person)), self._weighting.full[0])

    def _standard_errors(self) -> Floats:
        robust = self._method.options.robust or self._method.options.weights
        return self.full.standard_errors(group_starts(self._person) if robust else None)

    def estimate(self, stream: Stream) -> Estimates:
        return self._weighting.with_diagnostics(self._report(self.full, self._standard_errors()))

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        fit = self._model.fit(counts[self._person], self._weighting.compute(counts)[0], near=self.full)
        return self._report(fit, None)

    def _report(self, fit: CoxFit, se: Floats | None) -> Estimates:
        kept, keys = self._method.reported
        beta, failure = self._finite(fit)
        beta = beta[kept]
        ratio = np.exp(beta)
        errors = None if se is None else np.concatenate([se[kept], se[kept] * ratio])
        return Estimates(keys, np.concatenate([beta, ratio]), errors, failure)

    def _finite(self, fit: CoxFit) -> tuple[Floats, str | None]:
        """The coefficients, with those that have no estimate made missing, and why."""
        maximum, terms = fit.maximum, self._method.design.terms
        if maximum.ordinary:
            return fit.beta, None
        unknown = (maximum.aliased & ~self._method.dropped) @ maximum.undetermined
        reasons = []
        if maximum.infinite.any():
            reasons.append(
                f"the coefficient of {named(terms, maximum.infinite)} is infinite, as when a group has no "
                "events. Merge levels or remove the term."
            )
        if unknown.any():
            reasons.append(
                f"{named(terms, unknown)} cannot be estimated: constant, or determined by other terms."
            )
        if not maximum.converged:
            raise EstimationError(" ".join(reasons) or "the Cox model did not converge. Simplify it.")
        return np.where(maximum.infinite | unknown, np.nan, fit.beta), " ".join(reasons) or None

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        design, dropped = self._method.design, self._method.dropped
        notes += [
            f"model drops {source}: it has one level in the rows used." for source in design.constant_factors
        ]
        if dropped.any():
            notes.append(
                f"model drops {named(design.terms, dropped)}: constant, or determined by earlier terms."
            )
        beta = np.where(dropped, np.nan, self._finite(self.full)[0])
        for term, b, se in zip(design.terms, beta.tolist(), self._standard_errors().tolist(), strict=True):
            table.append(Coefficient("model", term, *((b, se) if b == b else (None, None))))
        return Explanation(notes, table)
