"""The survivor average causal effect (Tchetgen Tchetgen and others 2012), as the disaster paper estimates it.

Q, the fitted probability of being censored, is added to the outcome model among the uncensored.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from cohortq.analysis.contract import Context, Estimates, Explanation, MethodOptions
from cohortq.analysis.outcome_regression import OutcomeEstimator, OutcomeModelOptions
from cohortq.analysis.streams import Stream
from cohortq.analysis.weights.entries import WeightOptions
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError
from cohortq.methods.poisson import Poisson
from cohortq.models.glm import GlmFit
from cohortq.results.vocabulary import Coefficient, Key
from cohortq.spec.schema import Section

_MUCH_INFLATED = 4.0


class Censoring(Section):
    name: str
    model: str


class SaceOptions(MethodOptions):
    outcome: str
    model: str
    censoring: Annotated[list[Censoring], Field(min_length=1)]
    complete_cases: bool = False


class Sace(Poisson):
    Options = SaceOptions

    def __init__(self, options: SaceOptions, cohort: Cohort, context: Context) -> None:
        if cohort.people < cohort.size:
            raise InputError("this method needs one row a person.")
        weights = [WeightOptions(censoring=entry.name, model=entry.model) for entry in options.censoring]
        given = OutcomeModelOptions(**options.model_dump(exclude={"censoring"}), weights=weights)
        try:
            super().__init__(given, cohort, context)
        except InputError as error:  # the models are fitted as weights are, but the user wrote `censoring`
            raise InputError(_renamed(str(error))) from None

    def known_weights(self, weights: Sequence[WeightOptions]) -> list[Note]:
        """It has no intervals of its own."""
        return []

    def doubts(self) -> list[Note]:
        return [note._replace(message=_renamed(note.message)) for note in super().doubts()]

    def prepare(self, cohort: Cohort) -> "SaceEstimator":
        return SaceEstimator(self, cohort)


def _renamed(text: str) -> str:
    return text.replace("weights[", "censoring[")


class SaceEstimator(OutcomeEstimator):
    def fit(self, count: Floats, weight: Floats, near: GlmFit | None) -> GlmFit:
        """The weight is the sampling weight over P(staying). That gives Q, and weights nothing."""
        self.require_events(count)
        x = np.vstack([self.x, 1 - self.sampling / weight])
        fitted = GlmFit(self.regression_on(x), x, count * self.sampling)
        if fitted.maximum.aliased[-1]:
            raise EstimationError(
                "Q is a combination of the model's terms, so the effect cannot be told from the selection. "
                "The censoring models need a continuous covariate."
            )
        return fitted

    def standard_errors(self) -> None:
        """The sandwich would take Q for known, so only a bootstrap gives an interval."""

    @cached_property
    def _inflation(self) -> dict[Key, float]:
        method = self.method
        plain = super().fit(np.ones(len(self.y)), self.sampling, None)
        with_q = self.full.standard_errors(self.y, self.unit, method.design.mixtures)[:-1]
        without_q = plain.standard_errors(self.y, self.unit, method.design.mixtures)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = (with_q / without_q) ** 2
        return {
            Key("variance_inflation", "", method.options.outcome, method.design.terms[j]): ratios[j]
            for j in method.terms.kept
        }

    def estimate(self, stream: Stream) -> Estimates:
        return self.coefficients().adding(self._inflation)

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = super().explain(stream)
        key, most = max(self._inflation.items(), key=lambda item: item[1])
        if most > _MUCH_INFLATED:
            notes.append(
                warning(
                    f"Q is nearly collinear with the other terms: "
                    f"it multiplies the variance of '{key.term}' by {most:.3g}."
                )
            )
        table = [
            *(row._replace(model=_renamed(row.model)) for row in table),
            Coefficient("model", "Q", self.full.beta[-1], None),
        ]
        return Explanation([note._replace(message=_renamed(note.message)) for note in notes], table)
