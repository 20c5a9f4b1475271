"""The models of one data set, and their fits on one set of people."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.propensities import LEAST_LEARNED_CHANCE, Propensities
from cohortq.analysis.sequential.steps import Course, Step
from cohortq.common.arrays import Flags, Floats
from cohortq.errors import EstimationError
from cohortq.models.learners import Learned, Learner
from cohortq.models.responses import Regressors, expit

_NEAREST_TO_CERTAIN = 1e-4  # of a learner's prediction, whose logit must be finite


class Predictions(NamedTuple):
    """For each row of a period. Those of a logistic fit are logits."""

    observed: Floats  # at the exposure observed
    under: Floats  # under the strategy


class PeriodModels:
    """The outcome model's columns in each period, as observed and under each strategy."""

    def __init__(
        self, course: Course, observed: Floats, under: Mapping[str, Floats], learners: Sequence[Learner]
    ) -> None:
        """The matrices are (terms, rows followed)."""
        self.learners = learners
        self.periods = [Regressors(observed.take(positions, axis=1)) for positions in course.by_period]
        self._under = {
            name: [
                period.centred(x.take(positions, axis=1))
                for period, positions in zip(self.periods, course.by_period, strict=True)
            ]
            for name, x in under.items()
        }

    def under(self, strategy: str, step: Step) -> Floats:
        """Nothing is set between periods."""
        is_set = strategy in self._under and not step.between
        return self._under[strategy][step.period] if is_set else self.periods[step.period].x


class Fitting:
    def __init__(self, models: PeriodModels, propensities: Propensities | None, training: Training) -> None:
        self.models = models
        self._propensities = propensities
        self.training = training
        self._latest: dict[
            tuple[str, int, bool], Floats
        ] = {}  # coefficients, which the next horizon starts from
        self._inverses: dict[Step, Floats] = {}
        self._determined: dict[tuple[str, Step], bool] = {}
        self._last_steps: dict[Hashable, Learned] = {}  # whose response is the same under every strategy
        self._chances: dict[Step, Floats] = {}

    def weight(self, step: Step) -> Floats:
        return self.training.weight[step.person] * step.known

    def by_person(self, step: Step, values: Floats) -> Floats:
        spread = np.zeros(len(self.training.weight))
        spread[step.person] = values
        return spread

    def logistic(self, strategy: str, step: Step, response: Floats) -> Predictions:
        under = self._rows_under(strategy, step)
        period = self.models.periods[step.period]
        if self.models.learners:
            means = np.clip(
                self._learned(step, response, under, bounded=True),
                _NEAREST_TO_CERTAIN,
                1 - _NEAREST_TO_CERTAIN,
            )
            return Predictions(*np.log(means / (1 - means)))
        key = strategy, step.period, step.between
        beta, maximum = period.logistic(response, self.weight(step), self._latest.pop(key, None))
        if not maximum.infinite.any():
            self._latest[key] = beta
        return Predictions(beta @ period.x, beta @ under)

    def least_squares(self, strategy: str, step: Step, response: Floats) -> Predictions:
        under = self._rows_under(strategy, step)
        if self.models.learners:
            return Predictions(*self._learned(step, response, under, bounded=False))
        period = self.models.periods[step.period]
        weight = self.weight(step)
        if step not in self._inverses:
            self._inverses[step] = period.inverse_information(weight)
        beta = self._inverses[step] @ (period.x @ (weight * response))
        return Predictions(beta @ period.x, beta @ under)

    def _learned(
        self, step: Step, y: Floats, under: Floats, *, bounded: bool, rows: Flags | None = None
    ) -> Floats:
        """(2, rows): the means at the exposure observed, and `under` a strategy."""
        x = self.models.periods[step.period].x
        rows = step.known if rows is None else rows
        key = step, bounded, y.tobytes(), rows.tobytes()
        learned = self._last_steps.get(key) or self.training.learn(
            self.models.learners, x, y, step.person, f"period {step.period}", bounded=bounded, rows=rows
        )
        if np.isin(y, (0, 1)).all():
            self._last_steps[key] = learned
        return np.array([learned.predict(x), learned.predict(under)])

    def _rows_under(self, strategy: str, step: Step) -> Floats:
        """A rare covariate may leave a few rows without a prediction. The strategy may not."""
        under = self.models.under(strategy, step)
        if (strategy, step) not in self._determined:
            period = self.models.periods[step.period]
            weight = self.weight(step)
            if not weight.any():
                raise EstimationError("everybody is censored by then. Choose earlier `times`.")
            lacking = period.undetermined(weight, under) & self.training.drawn[step.person]
            self._determined[strategy, step] = not (
                lacking.any() and (lacking & ~period.undetermined(weight, period.x)).any()
            )
        if not self._determined[strategy, step]:
            raise EstimationError(
                "it needs a term that one period's rows do not determine, as when nobody there has that exposure. "
                "Simplify the model, or choose earlier `times`."
            )
        return under

    @cached_property
    def _ratios(self) -> dict[str, Floats]:
        assert self._propensities is not None
        return self._propensities.ratios(self.training)

    def ratio(self, strategy: str, step: Step) -> Floats:
        """1 / P(following and staying uncensored in this step) for those who did, and 0 for the others."""
        of_weights = 1.0 if step.between else self._ratios[strategy][step.positions]
        with np.errstate(all="ignore"):
            ratio = np.where(
                step.known & self.training.drawn[step.person], of_weights / self._chance_known(step), 0.0
            )
        if not np.isfinite(ratio).all():
            raise EstimationError("a weight is infinite. Simplify the weight models.")
        return ratio

    def _chance_known(self, step: Step) -> Floats:
        """Censoring that no entry of `weights` accounts for is modelled on the outcome model's terms."""
        if step not in self._chances:
            period = self.models.periods[step.period]
            known = step.known.astype(float)
            if np.array_equal(step.known, step.staying):
                chance = np.ones(len(known))
            elif self.models.learners:
                learned = self._learned(step, known, period.x, bounded=True, rows=step.staying)
                chance = np.maximum(learned[0], LEAST_LEARNED_CHANCE)
            else:
                beta, _ = period.logistic(known, self.training.weight[step.person] * step.staying)
                chance = expit(beta @ period.x)
            self._chances[step] = chance
        return self._chances[step]
