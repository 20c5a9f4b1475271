"""Inverse probability weights for exposure and censoring."""

import math
import weakref
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes, named
from cohortq.analysis.exposure_past import never_stopped, persistent_residuals
from cohortq.analysis.weights.balance import Balance
from cohortq.analysis.weights.entries import WeightEntry
from cohortq.analysis.weights.product import NO_CHANCE, WeightProduct
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import located
from cohortq.kernels.history import multiply_along
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.models.regression import Family, Fit, Regression
from cohortq.results.vocabulary import Coefficient, Key

_IMBALANCED = 0.1  # standard deviations


@dataclass
class _Model:
    """The denominator or the numerator of one entry, in one of its `by` groups."""

    entry: WeightEntry
    key: str
    positions: Ints  # among the sample's rows
    regression: Regression
    observed: Floats  # the column's distinct values, if it is categorical
    full: Fit | None = None
    latest: tuple[Floats, Fit | None] | None = None  # a resample's counts, and its fit


@dataclass(frozen=True, eq=False)
class Intervention:
    """A strategy under which some exposures keep, or depend on, the value that they would have taken."""

    left_alone: Collection[WeightEntry]  # these have the factor 1
    # For each level of an entry's exposure, the rows on which the rule turns that level into the value observed.
    leads_to_observed: Mapping[WeightEntry, Mapping[float, Flags]]


class Distribution(NamedTuple):
    """What an entry's model says of its column, on each of the sample's rows."""

    chances: dict[float, Floats]  # of each level
    mean: Floats  # and these two of a continuous exposure
    sd: Floats

    @classmethod
    def empty(cls, size: int) -> "Distribution":
        return cls({}, np.full(size, np.nan), np.full(size, np.nan))

    def chance_of(self, level: float) -> Floats:
        return self.chances.setdefault(level, np.zeros(len(self.mean)))

    def density(self, values: Floats) -> Floats:
        if self.chances:
            return np.sum([chance * (values == level) for level, chance in self.chances.items()], axis=0)
        with np.errstate(all="ignore"):
            return np.exp(-0.5 * ((values - self.mean) / self.sd) ** 2) / (self.sd * math.sqrt(2 * math.pi))


class Weights(WeightProduct):
    """On one data set, and on its resamples."""

    def __init__(
        self,
        entries: list[WeightEntry],
        cohort: Cohort,
        rows: Ints,
        fitted: list[Ints],
        staying: Flags,
        given: Floats | None,
    ) -> None:
        super().__init__(entries, cohort, rows, staying)
        self._given = given
        self._fitted = fitted
        self._cohort = weakref.proxy(cohort)  # which keeps these weights, and must be free to go
        self._models = [model for pair in zip(entries, fitted, strict=True) for model in self._prepare(*pair)]

    def _prepare(self, entry: WeightEntry, positions: Ints) -> Iterator[_Model]:
        with located(entry.place):
            rows = self._rows[positions]
            values = entry.values(self._cohort, rows)
            if entry.is_for_the_exposed:
                self._unexposed[entry] = np.isin(np.arange(len(self._rows)), positions[values == 0])
            groups = [np.arange(len(rows))] if len(rows) else []
            if entry.options.by and groups:
                groups = members(stratify(self._cohort, entry.options.by, rows))
        for key, design in entry.designs.items():
            with located(f"{entry.place}.{key}"):
                x = design.matrix(self._cohort, rows)
            for within in groups:
                chosen = positions[within]
                y, family, levels = _coded(values[within], entry.family)
                x_of_group = x if len(groups) == 1 else x.take(within, axis=1)
                regression = Regression(
                    family,
                    x_of_group,
                    y,
                    self._person[chosen],
                    intercept=design.intercept,
                    sampling=self._cohort.sampling_weights_if_any(self._rows[chosen]),
                )
                yield _Model(entry, key, chosen, regression, levels)

    def _full(self, model: _Model) -> Fit:
        if model.full is None:
            model.full = model.regression.fit(self._count[model.positions])
        return model.full

    def _fits(self, entry: WeightEntry, key: str, counts: Floats | None) -> Iterator[tuple[_Model, Fit]]:
        """In each `by` group of which anybody was drawn."""
        for model in self._models:
            if model.entry is not entry or model.key != key:
                continue
            if counts is None:
                yield model, self._full(model)
                continue
            if model.latest is None or model.latest[0] is not counts:
                count = counts[self._person[model.positions]]
                model.latest = counts, model.regression.fit(count, self._full(model)) if count.any() else None
            if model.latest[1] is not None:
                yield model, model.latest[1]

    def _density(self, entry: WeightEntry, key: str, counts: Floats | None) -> Floats:
        density = np.ones(len(self._rows))
        for model, fit in self._fits(entry, key, counts):
            density[model.positions] = model.regression.observed_density(fit)
        return density

    def distribution(self, entry: WeightEntry, counts: Floats | None) -> Distribution:
        distribution = Distribution.empty(len(self._rows))
        for model, fit in self._fits(entry, "model", counts):
            if entry.family == "normal":
                distribution.mean[model.positions] = model.regression.mean(fit)
                distribution.sd[model.positions] = fit.sigma
                continue
            levels = [0.0, 1.0] if entry.censoring else model.observed.tolist()
            for level, chance in zip(levels, model.regression.level_probabilities(fit), strict=False):
                distribution.chance_of(level)[model.positions] = chance
        return distribution

    def under(
        self, intervention: Intervention, counts: Floats | None, truncate: list[float] | None
    ) -> Floats:
        """The weights of a strategy's followers.

        Those of a random strategy have many histories, among which a numerator would shift weight. So it has none.
        """
        count = None if counts is None else counts[self._person]
        weights = self._before_any_model()
        with np.errstate(all="ignore"):
            for entry in self._entries:
                if entry in intervention.left_alone:
                    continue
                if entry in intervention.leads_to_observed:
                    factors = self._chance_under_rule(entry, intervention.leads_to_observed[entry], counts)
                else:
                    factors = 1 / self._density(entry, "model", counts)
                if not intervention.leads_to_observed:
                    factors = self._stabilised(entry, factors, counts)
                weights *= self._along(entry, factors, count)
        return self._finished(weights, count, truncate)

    def _chance_under_rule(
        self, entry: WeightEntry, leads_to_observed: Mapping[float, Flags], counts: Floats | None
    ) -> Floats:
        """q / p: the probability of the value observed under the rule, over that without it."""
        ratio = np.ones(len(self._rows))
        values = self._cohort[entry.column][self._rows]
        for model, fit in self._fits(entry, "model", counts):
            rows = model.positions
            under_rule = np.zeros(len(rows))
            without = np.zeros(len(rows))
            probabilities = model.regression.level_probabilities(fit)
            for level, probability in zip(model.observed.tolist(), probabilities, strict=False):
                under_rule += probability * leads_to_observed[level][rows]
                without += probability * (values[rows] == level)
            ratio[rows] = np.where(under_rule < NO_CHANCE * without, 0.0, under_rule / without)
        return ratio

    def nonpositive(self) -> dict[str, float]:
        """For each categorical exposure, the share of its models' rows on which some level cannot happen."""
        tally: dict[str, Floats] = {}
        for model in self._models:
            entry = model.entry
            if model.key == "model" and not entry.censoring and entry.family != "normal":
                levels = max(2, *(len(other.observed) for other in self._models if other.entry is entry))
                chances = model.regression.level_probabilities(self._full(model))
                lacking = (chances.min(axis=0) < NO_CHANCE) | (len(model.observed) < levels)
                if entry.is_for_the_exposed:  # those who could never be exposed stand for nobody
                    lacking &= ~self._unexposed[entry][model.positions]
                count = self._count[model.positions]
                rows = tally.setdefault(entry.column, np.zeros(2))
                rows += count @ lacking, count.sum()
        return {column: float(lacking / rows) for column, (lacking, rows) in tally.items()}

    def _balances(self) -> Iterator[tuple[WeightEntry, Balance, Ints, Floats]]:
        """Each entry, its positions among the rows, and the weights that those had before its turn."""
        factors = self.factors()
        arriving = np.append(1.0, self._untruncated()[:-1])
        arriving[group_starts(self._person)[:-1]] = 1.0
        for entry, positions, factor in zip(self._entries, self._fitted, factors, strict=True):
            if len(positions):
                yield (
                    entry,
                    Balance(entry, self._cohort, self._rows[positions]),
                    positions,
                    arriving[positions],
                )
            arriving = arriving * factor

    def factors(self, counts: Floats | None = None) -> list[Floats]:
        """Of each entry on each row, before they are multiplied along a person's rows."""
        with np.errstate(all="ignore"):
            return [self._stabilised(e, 1 / self._density(e, "model", counts), counts) for e in self._entries]

    def _untruncated(self) -> Floats:
        weights = np.where(self._staying, np.prod(self.factors(), axis=0), 0.0)
        multiply_along(weights, self._person)
        return weights if self._given is None else weights * self._given

    def balance(self, final: Floats) -> dict[Key, float]:
        """Each model's terms, without weights and with the analysis's `final` weights."""
        gaps: dict[Key, float] = {}
        for entry, balance, positions, arriving in self._balances():
            ones = np.ones(len(positions))
            by_quantity = {
                "imbalance": balance.imbalance(ones, ones),
                "weighted_imbalance": balance.imbalance(final[positions], arriving),
            }
            for quantity, values in by_quantity.items():
                for term, gap in zip(balance.terms, values.tolist(), strict=True):
                    key = Key(quantity, outcome=entry.column, term=term)
                    if not math.isnan(gap):
                        gaps[key] = max(gap, gaps.get(key, 0.0))  # two entries may share a column
        return gaps

    def undone_by_truncation(self, final: Floats) -> Iterator[Note]:
        untruncated = self._untruncated()
        for entry, balance, positions, arriving in self._balances():
            truncated = balance.imbalance(final[positions], arriving)
            before = balance.imbalance(untruncated[positions], arriving)
            lost = np.nan_to_num(truncated - before) * (truncated > _IMBALANCED)
            if lost.max(initial=0) > _IMBALANCED / 2:
                worst = int(lost.argmax())
                yield warning(
                    f"truncation raises the imbalance of '{balance.terms[worst]}' in {entry.place} from "
                    f"{before[worst]:.2f} to {truncated[worst]:.2f} standard deviations, which brings bias back. "
                    "Truncate less, and compare."
                )

    def _past_ignored(self) -> Iterator[Note]:
        for entry, positions in zip(self._entries, self._fitted, strict=True):
            person = self._person[positions]
            y = self._cohort[entry.column][self._rows[positions]]
            if entry.censoring or len(entry.levels) > 2 or constant_within(y, group_starts(person)):
                continue
            name = f"{entry.place}.model"
            stopped: list[Note] = []
            if entry.family == "normal":
                mean = np.zeros(len(self._rows))
                for model, fit in self._fits(entry, "model", None):
                    mean[model.positions] = model.regression.mean(fit)
                mean = mean[positions]
            else:
                y = (y == y.max()).astype(float)
                observed = self._density(entry, "model", None)[positions]
                mean = np.where(y == 1, observed, 1 - observed)
                stopped = never_stopped(entry.column, name, y, mean, person, 'Set type = "absorbing".')
            yield from stopped or persistent_residuals(entry.column, name, y, mean, person)

    def _one_sided(self) -> Iterator[Note]:
        for entry in (entry for entry in self._entries if entry.options.by and not entry.censoring):
            one_sided = [
                m for m in self._models if m.entry is entry and m.key == "model" and len(m.observed) == 1
            ]
            if names := [
                stratum_name(self._cohort, entry.options.by, self._rows[m.positions[0]]) for m in one_sided
            ]:
                yield (
                    warning(
                        f"everybody has the same '{entry.column}' in "
                        f"{named(names, [True] * len(names))}: nobody there can stand for the other."
                    )
                )

    def explain(self) -> tuple[list[Note], list[Coefficient]]:
        notes = [
            *(note for entry in self._entries for note in entry.notes),
            *self._one_sided(),
            *self._past_ignored(),
        ]
        table = []
        label = self._cohort.scope.label
        for model in self._models:
            entry = model.entry
            fit = self._full(model)
            name = f"{entry.place}.{model.key}"
            terms = entry.designs[model.key].terms
            if model.regression.family == "multinomial":
                terms = [
                    f"{label(entry.column, level)}: {term}" for level in model.observed[1:] for term in terms
                ]
            notes += fit_notes(f"one fit or more of {name}" if entry.options.by else name, terms, fit)
            if entry.options.by:
                name += f" ({stratum_name(self._cohort, entry.options.by, self._rows[model.positions[0]])})"
            table += coefficient_table(
                name,
                terms,
                model.regression,
                fit,
                np.ones(len(model.positions)),
                design=entry.designs[model.key],
            )
        return list(dict.fromkeys(notes)), table


def _coded(values: Floats, family: Family) -> tuple[Floats, Family, Floats]:
    """Categories become 0, 1, ...; two of them, or one, need only a logistic model."""
    if family != "multinomial":
        return values, family, values[:0]
    low = values.min()
    high = values.max()
    if not ((values > low) & (values < high)).any():
        return (values > low).astype(float), "logistic", np.array([low, high] if high > low else [low])
    levels, codes = np.unique(values, return_inverse=True)
    return codes.astype(float), family, levels
