"""What the doubly robust estimators share: models of exposure and censoring, and cross-fitting."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Explanation
from cohortq.analysis.sequential import doubts
from cohortq.analysis.sequential.estimator import SequentialEstimator, Solution, Values
from cohortq.analysis.sequential.fitting import Fitting
from cohortq.analysis.sequential.folds import Folds, Training
from cohortq.analysis.sequential.followers import following, running_product
from cohortq.analysis.sequential.method import Sequential
from cohortq.analysis.sequential.options import DoublyRobustOptions
from cohortq.analysis.sequential.propensities import Propensities
from cohortq.analysis.sequential.steps import Horizon, Step
from cohortq.analysis.streams import Stream
from cohortq.analysis.weights.diagnostics import nonpositivity_warnings
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.results.vocabulary import Coefficient

Fitted = dict[Hashable, Floats]
_WORK_OF_LEARNING = 300  # times that of the formula's own fit, roughly


class RobustEstimator(SequentialEstimator):
    """A subclass says what it needs of each fold's fits, and how that gives its estimates."""

    most_weight: float | None = None

    def __init__(self, method: Sequential, cohort: Cohort) -> None:
        super().__init__(method, cohort)
        options = method.options
        assert isinstance(options, DoublyRobustOptions)
        self.propensities = Propensities(method.sampler, self.cohort, self.strategies)
        self.folds = Folds(options.folds, self.cohort, self.course.rows) if options.has_learners else None
        self.parts = self.folds.count if self.folds else 0
        self.work += 300.0 * len(self.course.rows) * len(options.weights)
        self.work *= _WORK_OF_LEARNING * self.parts or 1
        self._steps = list(dict.fromkeys(step for horizon in self.course.horizons for step in horizon.steps))
        self._taken: tuple[Stream, list[Floats]] | None = None
        self._full_ratios: Fitted = {}

    @abstractmethod
    def owners(self, horizon: Horizon) -> list[Ints]:
        """For each array of `cross_fitted`, the person that each of its values is for."""

    @abstractmethod
    def cross_fitted(self, fitting: Fitting, strategy: str, horizon: Horizon) -> list[Floats]:
        """What is kept of these fits, for the people who were left out of them."""

    @abstractmethod
    def values(self, fitted: Fitted, source: Fitting | Training, strategy: str, horizon: Horizon) -> Values:
        """`fitted` has the ratios. With folds it has all else too, and otherwise `source` is there to fit."""

    def solve(self, training: Training) -> Solution:
        solution = Solution()
        source: Fitting | Training = training
        if self.folds is None:
            source = Fitting(self.models, self.propensities, training)
            fitted = self._ratios(source)
        else:
            fitted = self._out_of_fold(self.folds, training, solution)

        def values(strategy: str, horizon: Horizon) -> Values:
            if (strategy, horizon) in solution.reasons:
                raise EstimationError(solution.reasons[strategy, horizon])
            return self.values(fitted, source, strategy, horizon)

        if training.counts is None:
            self._full_ratios = fitted
            for strategy in self.strategies:
                products = self.products(fitted, strategy, self._longest)
                solution.following[strategy] = following(products, training.weight, self.most_weight)
        return self.each(solution, values)

    @property
    def _longest(self) -> list[Step]:
        return self.course.horizons[-1].steps

    def products(self, fitted: Fitted, strategy: str, steps: list[Step]) -> dict[Step, Floats]:
        return running_product(steps, lambda step: fitted[strategy, step], self.cohort.people)

    def _ratios(self, fitting: Fitting) -> Fitted:
        return {
            (strategy, step): fitting.ratio(strategy, step)
            for strategy in self.strategies
            for step in self._steps
        }

    @cached_property
    def _owners(self) -> dict[Hashable, Ints]:
        """The layout of a part."""
        owners: dict[Hashable, Ints] = {}
        for strategy in self.strategies:
            owners |= {(strategy, step): step.person for step in self._steps}
            for horizon in self.course.horizons:
                owners |= {(strategy, horizon, k): person for k, person in enumerate(self.owners(horizon))}
        return owners

    def _of_fold(self, folds: Folds, fold: int, everybody: Training, solution: Solution) -> Floats:
        """All that is fitted without one fold, for its people. What cannot be fitted is missing."""
        fitting = Fitting(self.models, self.propensities, folds.without(fold, everybody))
        fitted = self._ratios(fitting)
        for strategy in self.strategies:
            for horizon in self.course.horizons:
                try:
                    arrays = self.cross_fitted(fitting, strategy, horizon)
                except EstimationError as error:
                    solution.reasons.setdefault((strategy, horizon), str(error))
                    arrays = [np.full(len(person), np.nan) for person in self.owners(horizon)]
                fitted |= {(strategy, horizon, k): values for k, values in enumerate(arrays)}
        is_inside = folds.of_people(everybody.stream) == fold
        return np.concatenate([fitted[key][is_inside[person]] for key, person in self._owners.items()])

    def _out_of_fold(self, folds: Folds, everybody: Training, solution: Solution) -> Fitted:
        if everybody.counts is None and self._taken is not None and self._taken[0] == everybody.stream:
            parts = self._taken[1]
        else:
            parts = [self._of_fold(folds, fold, everybody, solution) for fold in range(folds.count)]
        fold_of_value = folds.of_people(everybody.stream)[np.concatenate(list(self._owners.values()))]
        joined = np.empty(len(fold_of_value))
        for fold, part in enumerate(parts):
            joined[fold_of_value == fold] = part
        ends = np.cumsum([len(person) for person in self._owners.values()])
        return dict(zip(self._owners, np.split(joined, ends[:-1]), strict=True))

    def part(self, number: int, stream: Stream) -> Floats:
        assert self.folds is not None
        return self._of_fold(self.folds, number, self.training(None, stream), Solution())

    def take_parts(self, parts: list[Floats], stream: Stream) -> None:
        """Where something could not be fitted, the folds are run again, to learn why."""
        if not any(np.isnan(part).any() for part in parts):
            self._taken = stream, [part.ravel() for part in parts]

    def explain(self, stream: Stream) -> Explanation:
        notes = super().explain(stream).notes
        weights = self.propensities.weights
        table: list[Coefficient] = []
        with suppress(EstimationError):
            of_models, table = weights.explain()
            notes += [*nonpositivity_warnings(weights.nonpositive()), *of_models]
        return Explanation([*notes, *self._stranded()], table)

    def _stranded(self) -> Iterator[Note]:
        for name, set_rows in self.strategies.items():
            products = self.products(self._full_ratios, name, self._longest)
            for variable, values in set_rows.values.items():
                departs = ~self.propensities.modelled(variable) & (
                    values != self.cohort[variable][self.course.rows]
                )
                yield from doubts.stranded(name, variable, departs, products, self.cohort.people)
