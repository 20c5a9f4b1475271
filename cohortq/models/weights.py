"""Inverse probability weights for exposure and censoring."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import EstimationError, located
from cohortq.kernels.history import multiply_along
from cohortq.models.diagnostics import imbalance
from cohortq.models.regression import Family, Fit, Regression
from cohortq.models.tables import coefficient_table, fit_notes, named
from cohortq.models.weight_entries import WeightEntry
from cohortq.results import Coefficient, Key

NO_CHANCE = 1e-8


@dataclass
class _Model:
    """The denominator or the numerator of one entry, in one of its `by` groups."""

    entry: WeightEntry
    key: str
    positions: Ints  # among the sample's rows
    regression: Regression
    observed: Floats  # the column's distinct values, if it is categorical
    full: Fit | None = None


class WeightProduct(ABC):
    """The weights of one sample of rows, from their densities. Results are given for each of those rows."""

    def __init__(self, entries: list[WeightEntry], cohort: Cohort, rows: Ints, staying: Flags) -> None:
        self._entries, self._rows, self._staying = entries, rows, staying
        self._person, self._count = cohort.take(cohort.person, rows), cohort.count(rows)

    @abstractmethod
    def _density(self, entry: WeightEntry, key: str, count: Floats | None) -> Floats:
        """Of the value that each row has, under the entry's `model` or `numerator`."""

    def _parts(self) -> list[slice]:
        """The rows of each data set."""
        return [slice(None)]

    def compute(self, counts: Floats | None, truncate: list[float] | None) -> tuple[Floats, Floats]:
        """The weights, in the full data or in a resample of people, and the unstabilised censoring weights.

        The second restore the whole cohort. A numerator with covariates in it would undo that.
        """
        count = None if counts is None else counts[self._person]
        total, censoring = self._staying.astype(float), self._staying.astype(float)
        with np.errstate(all="ignore"):
            for entry in self._entries:
                densities = [self._density(entry, key, count) for key in entry.designs]
                plain = 1 / densities[0]
                total *= self._along(entry, plain * densities[1] if densities[1:] else plain.copy(), count)
                if entry.censoring:
                    censoring *= self._along(entry, plain, count)
        if not np.isfinite(total).all():
            raise EstimationError("a weight is infinite. Simplify the weight models, or stabilise them.")
        return self._truncated(total, count, truncate), censoring

    def _along(self, entry: WeightEntry, factors: Floats, count: Floats | None) -> Floats:
        # A fit says nothing of people who were not drawn, and the censored have no weight to give.
        factors[~self._staying if count is None else ~self._staying | (count == 0)] = 1.0
        multiply_along(factors, self._person)
        return self._truncated(factors, count, entry.options.truncate)

    def _truncated(self, weights: Floats, count: Floats | None, quantiles: list[float] | None) -> Floats:
        if quantiles is None:
            return weights
        copies = ((self._count if count is None else count) * self._staying).astype(np.int64)
        for part in self._parts():
            if not len(kept := np.repeat(weights[part], copies[part])):
                raise EstimationError("everybody is censored.")
            weights[part] = np.clip(weights[part], *np.quantile(kept, quantiles))
        return weights * self._staying


class Weights(WeightProduct):
    """On one data set, and on its resamples."""

    def __init__(
        self, entries: list[WeightEntry], cohort: Cohort, rows: Ints, fitted: list[Ints], staying: Flags
    ) -> None:
        super().__init__(entries, cohort, rows, staying)
        self._fitted = fitted
        self._cohort = weakref.proxy(cohort)  # which keeps these weights, and must be free to go
        self._models = [model for pair in zip(entries, fitted, strict=True) for model in self._prepare(*pair)]

    def _prepare(self, entry: WeightEntry, positions: Ints) -> Iterator[_Model]:
        with located(entry.place):
            rows = self._rows[positions]
            values = entry.values(self._cohort, rows)
            groups = [np.arange(len(rows))] if len(rows) else []
            if entry.options.by and groups:
                groups = members(stratify(self._cohort, entry.options.by, rows))
        for key, design in entry.designs.items():
            with located(f"{entry.place}.{key}"):
                x = design.matrix(self._cohort, rows)
            for within in groups:
                chosen, (y, family, levels) = positions[within], _coded(values[within], entry.family)
                own = x if len(groups) == 1 else x.take(within, axis=1)
                regression = Regression(family, own, y, self._person[chosen], intercept=design.intercept)
                yield _Model(entry, key, chosen, regression, levels)

    def _fit(self, model: _Model, count: Floats | None) -> Fit:
        if model.full is None:
            model.full = model.regression.fit(self._count[model.positions])
        return model.full if count is None else model.regression.fit(count, near=model.full)

    def _density(self, entry: WeightEntry, key: str, count: Floats | None) -> Floats:
        density = np.ones(len(self._rows))
        for model in self._models:
            if model.entry is entry and model.key == key:
                own = None if count is None else count[model.positions]
                if own is None or own.any():
                    density[model.positions] = model.regression.observed_density(self._fit(model, own))
        return density

    def nonpositive(self) -> dict[str, float]:
        """For each categorical exposure, the share of its models' rows on which some level cannot happen."""
        tally: dict[str, Floats] = {}
        for model in self._models:
            entry = model.entry
            if model.key == "model" and not entry.censoring and entry.family != "normal":
                levels = max(2, *(len(other.observed) for other in self._models if other.entry is entry))
                least = model.regression.least_probability(self._fit(model, None))
                count, rows = self._count[model.positions], tally.setdefault(entry.column, np.zeros(2))
                rows += count @ ((least < NO_CHANCE) | (len(model.observed) < levels)), count.sum()
        return {column: float(lacking / rows) for column, (lacking, rows) in tally.items()}

    def balance(self) -> dict[Key, float]:
        """How strongly each term of a model goes with what it predicts, before and after that model's weights."""
        found: dict[Key, float] = {}
        for entry, positions in zip(self._entries, self._fitted, strict=True):
            rows, design = self._rows[positions], entry.designs["model"]
            kind = "censoring" if entry.censoring else "number" if entry.family == "normal" else "category"
            x, y = design.matrix(self._cohort, rows), entry.values(self._cohort, rows)
            weight = 1 / np.maximum(self._density(entry, "model", None)[positions], 1e-300)
            if kind == "number":  # weights alone would spread the exposure evenly over all numbers
                weight *= np.exp(-0.5 * ((y - y.mean()) / y.std()) ** 2)
            for quantity, own in (("imbalance", np.ones(len(y))), ("weighted_imbalance", weight)):
                gaps = list(zip(design.terms, imbalance(x, y, own, kind).tolist(), strict=True))[
                    design.intercept :
                ]
                found |= {Key(quantity, outcome=entry.column, term=term): gap for term, gap in gaps}
        return found

    def _one_sided(self) -> Iterator[str]:
        for entry in (entry for entry in self._entries if entry.options.by and not entry.censoring):
            own = [m for m in self._models if m.entry is entry and m.key == "model" and len(m.observed) == 1]
            if names := [
                stratum_name(self._cohort, entry.options.by, self._rows[m.positions[0]]) for m in own
            ]:
                yield (
                    f"everybody has the same '{entry.column}' in "
                    f"{named(names, [True] * len(names))}: nobody there can stand for the other."
                )

    def explain(self) -> tuple[list[str], list[Coefficient]]:
        notes = [*(note for entry in self._entries for note in entry.notes), *self._one_sided()]
        table, label = [], self._cohort.scope.label
        for model in self._models:
            entry, fit = model.entry, self._fit(model, None)
            name, terms = f"{entry.place}.{model.key}", entry.designs[model.key].terms
            if model.regression.family == "multinomial":
                terms = [
                    f"{label(entry.column, level)}: {term}" for level in model.observed[1:] for term in terms
                ]
            notes += fit_notes(f"one fit or more of {name}" if entry.options.by else name, terms, fit)
            if entry.options.by:
                name += f" ({stratum_name(self._cohort, entry.options.by, self._rows[model.positions[0]])})"
            table += coefficient_table(name, terms, model.regression, fit, np.ones(len(model.positions)))
        return list(dict.fromkeys(notes)), table


def _coded(values: Floats, family: Family) -> tuple[Floats, Family, Floats]:
    """Categories become 0, 1, ...; two of them, or one, need only a logistic model."""
    if family != "multinomial":
        return values, family, values[:0]
    low, high = values.min(), values.max()
    if not ((values > low) & (values < high)).any():
        return (values > low).astype(float), "logistic", np.array([low, high] if high > low else [low])
    levels, codes = np.unique(values, return_inverse=True)
    return codes.astype(float), family, levels
