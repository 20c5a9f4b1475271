"""How much likelier each row's exposure is under a strategy than it was, and how likely it was to stay uncensored.

With p the fitted probability or density of the value observed, and q the same under the strategy, a row's ratio is
q / p. A rule that does not read its own value has q = 1 where the row agrees with it, and 0 elsewhere.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cohortq.analysis.sample import Sampler
from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.regimes import SetRows
from cohortq.analysis.weights.entries import WeightEntry
from cohortq.analysis.weights.fitting import Distribution, Weights
from cohortq.analysis.weights.product import NO_CHANCE
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify
from cohortq.errors import EstimationError, InputError, located
from cohortq.models.learners import Learner

LEAST_LEARNED_CHANCE = 1e-3  # a forest can give 0 to what then happens


class _Shift(NamedTuple):
    """A rule that turns a value a into start + slope * a."""

    origin: Floats  # the value that it turns into the one observed
    slope: Floats


class _Learned:
    """An entry of `weights` that has learners."""

    def __init__(self, entry: WeightEntry, cohort: Cohort, rows: Ints, positions: Ints) -> None:
        self._entry = entry
        self._size = len(rows)
        self._positions = positions
        rows = rows[positions]
        self._person = cohort.person[rows]
        with located(entry.place):
            self._y = entry.values(cohort, rows)
            self._groups = members(stratify(cohort, entry.options.by, rows)) if len(rows) else []
        with located(f"{entry.place}.model"):
            self._x = entry.designs["model"].matrix(cohort, rows)

    def distribution(self, learners: list[Learner], training: Training) -> Distribution:
        distribution = Distribution.empty(self._size)
        for k, within in enumerate(self._groups):
            x = self._x[:, within]
            y = self._y[within]
            person = self._person[within]
            positions = self._positions[within]
            name = f"{self._entry.place} {k}"
            if self._entry.family == "normal":
                learned = training.learn(learners, x, y, person, name, bounded=False, with_error=True)
                distribution.mean[positions] = learned.predict(x)
                distribution.sd[positions] = learned.error
                continue
            levels = np.unique(y).tolist()
            chances = [
                training.learn(learners, x, (y == level) * 1.0, person, name, bounded=True).predict(x)
                for level in (levels if len(levels) > 2 else levels[:1])
            ]
            chances += [1 - chances[0]] * (len(levels) == 2)
            bounded = np.maximum(chances, LEAST_LEARNED_CHANCE)
            for level, chance in zip(levels, bounded / bounded.sum(axis=0), strict=True):
                distribution.chance_of(level)[positions] = chance
        return distribution


class Propensities:
    """On one data set. Arrays are over the sample's `followed`."""

    def __init__(self, sampler: Sampler, cohort: Cohort, strategies: Mapping[str, SetRows]) -> None:
        sample = sampler.sample(cohort)
        self._strategies = strategies
        self._size = len(sample.followed)
        self._fitted = {entry: sample.fitted(k) for k, entry in enumerate(sampler.entries)}
        self._observed = {entry.column: cohort[entry.column][sample.followed] for entry in sampler.entries}
        self._learned = {
            entry: _Learned(entry, cohort, sample.followed, positions)
            for entry, positions in self._fitted.items()
            if _learners_of(entry)
        }
        plain = {entry: positions for entry, positions in self._fitted.items() if entry not in self._learned}
        self.weights = Weights(
            list(plain), cohort, sample.followed, list(plain.values()), sample.staying, None
        )
        self._under_rule = {
            (name, entry): self._chance_under_rule(set_rows, entry)
            for name, set_rows in strategies.items()
            for entry in self._fitted
            if not entry.censoring and entry.column in set_rows.values
        }

    def modelled(self, variable: str) -> Flags:
        flags = np.zeros(self._size, dtype=bool)
        for entry, positions in self._fitted.items():
            flags[positions] |= entry.column == variable
        return flags

    def _chance_under_rule(self, set_rows: SetRows, entry: WeightEntry) -> Callable[[Distribution], Floats]:
        variable = entry.column
        observed = self._observed[variable]
        if entry.family == "normal":
            origin, slope = self._shift(set_rows, entry)
            return lambda distribution: distribution.density(origin) / np.abs(slope)
        if not set_rows.regime.reads_own_value(variable):
            agrees = (set_rows.values[variable] == observed).astype(float)
            return lambda distribution: agrees
        levels = np.unique(observed[self._fitted[entry]]).tolist()
        leads_to_observed = {level: set_rows.outcome_of(variable, level) == observed for level in levels}
        return lambda distribution: np.sum(
            [distribution.chance_of(level) * flags for level, flags in leads_to_observed.items()], axis=0
        )

    def _shift(self, set_rows: SetRows, entry: WeightEntry) -> _Shift:
        """The rule must be a straight line, which is tried across the values observed."""
        variable = entry.column
        observed = self._observed[variable]
        positions = self._fitted[entry]
        values = np.quantile(observed[positions], np.linspace(0, 1, 9)) if len(positions) else np.arange(2.0)
        results = [set_rows.outcome_of(variable, value) for value in values.tolist()]
        with np.errstate(all="ignore"):
            slope = (results[-1] - results[0]) / (values[-1] - values[0])
            start = results[0] - slope * values[0]
            tried = [*zip(values, results, strict=True), (observed, set_rows.values[variable])]
            tolerance = 1e-9 * (np.abs(start) + np.abs(slope) * np.abs(values).max())
            is_line = np.logical_and.reduce(
                [np.abs(start + slope * a - result) <= tolerance for a, result in tried]
            )
            if not (is_line & (slope != 0))[positions].all():
                raise InputError(
                    f"strategies.{set_rows.regime.name}.{variable}: {entry.place} takes this as continuous, so its "
                    f'rule must be a shift or a multiple, such as "{variable} - 1". A cap or a fixed value gives it a '
                    "point mass, which no density can weight. Use `ice` or `gformula`."
                )
            return _Shift((observed - start) / slope, slope)

    def ratios(self, training: Training) -> dict[str, Floats]:
        """For each strategy. A row that an entry censors has 0."""
        distributions = {entry: self._distribution(entry, training) for entry in self._fitted}
        densities = {
            entry: each.density(self._observed[entry.column]) for entry, each in distributions.items()
        }
        by_strategy = {}
        for name, set_rows in self._strategies.items():
            ratio = np.ones(self._size)
            for (
                variable,
                values,
            ) in set_rows.values.items():  # where it has no model, it could have no other value
                ratio[~self.modelled(variable) & (values != self._observed[variable])] = 0.0
            for entry, positions in self._fitted.items():
                if entry.censoring:
                    under_rule = 1 - self._observed[entry.column]
                elif (name, entry) in self._under_rule:
                    under_rule = self._under_rule[name, entry](distributions[entry])
                else:
                    continue
                with np.errstate(all="ignore"):
                    factor = (under_rule / densities[entry])[positions]
                    ratio[positions] *= np.where(
                        (under_rule[positions] == 0) | (factor < NO_CHANCE), 0.0, factor
                    )
            by_strategy[name] = ratio
        return by_strategy

    def _distribution(self, entry: WeightEntry, training: Training) -> Distribution:
        if entry not in self._learned:
            return self.weights.distribution(entry, training.counts)
        try:
            return self._learned[entry].distribution(_learners_of(entry), training)
        except EstimationError as error:
            raise EstimationError(f"{entry.place}: {error}") from None


def _learners_of(entry: WeightEntry) -> list[Learner]:
    return getattr(entry.options, "learners", [])
