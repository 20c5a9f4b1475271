"""Inverse probability weights for exposure and censoring."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from cohortq.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import EstimationError, InputError, located
from cohortq.kernels.history import multiply_along
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.scope import Scope
from cohortq.language.tree import Expression, Name
from cohortq.models.design import Design
from cohortq.models.regression import Family, Fit, Regression
from cohortq.models.tables import coefficient_table, fit_notes
from cohortq.results import Coefficient
from cohortq.spec.schema import Columns, Section

_NO_CHANCE = 1e-8
_MOST_CATEGORIES = 10


def _two_quantiles(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not 0 <= pair[0] < pair[1] <= 1:
        raise ValueError("must be two rising quantiles, such as [0.01, 0.99].")
    return pair


Quantiles = Annotated[list[float], AfterValidator(_two_quantiles)]


class WeightOptions(Section):
    exposure: str | None = None
    censoring: str | None = None
    model: str
    numerator: str | None = None
    type: Literal["binary", "categorical", "normal"] | None = None
    where: str | None = None
    by: Columns = []
    truncate: Quantiles | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.exposure is None) == (self.censoring is None):
            raise ValueError("name one column, as either `exposure` or `censoring`.")
        if self.censoring is not None and self.type is not None:
            raise ValueError("`type` is for an exposure. Remove it.")
        return self


class WeightEntry:
    """One entry of `weights`, checked. `fix` then settles what depends on the data."""

    def __init__(self, options: WeightOptions, place: str, scope: Scope, terms: Mapping[str, str]) -> None:
        self.options, self.place = options, place
        self.censoring = options.censoring is not None
        self.column = options.censoring or options.exposure or ""
        with located(place):
            for name in (self.column, *options.by):
                scope.labels(name)
            if self.censoring or options.type == "normal":
                scope.require_number(self.column)
        with located(f"{place}.where"):
            self.where = condition(options.where, scope)
        self.formulas = {}
        for key, source in (("model", options.model), ("numerator", options.numerator)):
            if source is not None:
                with located(f"{place}.{key}"):
                    self.formulas[key] = formula = compile_formula(source, scope, terms)
                    if any(f.tree == Name(self.column) for f in formula.factors):
                        raise InputError(
                            f"'{self.column}' cannot predict itself. Remove it, or use its lag()."
                        )
        self.designs: dict[str, Design] = {}
        self.family: Family = "logistic"
        self.notes: list[str] = []

    @property
    def needs(self) -> list[Expression]:
        """What must be known on each row that the entry is fitted on."""
        factors = [factor.tree for formula in self.formulas.values() for factor in formula.factors]
        return [*map(Name, (self.column, *self.options.by)), *factors]

    def fix(self, cohort: Cohort, rows: Ints) -> None:
        if not len(rows):
            raise InputError(f"{self.place}: no rows are left to fit it on. Widen its `where`.")
        for key, formula in self.formulas.items():
            with located(f"{self.place}.{key}"):
                self.designs[key] = Design(formula, cohort, rows)
        if not self.censoring:
            with located(self.place):
                self.family = self._family(np.unique(self.values(cohort, rows)), cohort.scope)
        self.notes += self._doubts(cohort, rows)

    def _doubts(self, cohort: Cohort, rows: Ints) -> Iterator[str]:
        """Weights that do what was asked, on data of a shape for which that is seldom what was meant."""
        values, starts = cohort[self.column][rows], group_starts(cohort.person[rows])
        once = len(starts) > len(rows)
        if self.censoring:
            if once and cohort.layout.exit and len(np.unique(cohort.intervals[1][rows[values == 1]])) > 1:
                yield (
                    f"{self.place} leaves out all the follow-up of the censored, though they leave at different "
                    "times. That biases a survival analysis: give one row per period."
                )
        elif not once and constant_within(values, starts) and not self._sees_its_past(cohort):
            yield (
                f"'{self.column}' never changes within a person, yet {self.place} weights it anew on every "
                "row, which multiplies the weight by itself. Give it a `where` that holds on first rows alone."
            )

    def _sees_its_past(self, cohort: Cohort) -> bool:
        return any(
            self.column in cohort.layout.reads(factor.tree) for factor in self.formulas["model"].factors
        )

    def values(self, cohort: Cohort, rows: Ints) -> Floats:
        values = cohort.known(Name(self.column), rows, self.column, "or set complete_cases = true")
        return cohort.binary(self.column, rows) if self.censoring else values

    def _family(self, levels: Floats, scope: Scope) -> Family:
        kind, text = self.options.type, scope.columns[self.column] is not None
        if kind == "binary" and len(levels) > 2:
            raise InputError(
                f"'{self.column}' has {len(levels)} values. Set type to 'categorical' or 'normal'."
            )
        if kind is None and len(levels) > 2 and not text:
            few = len(levels) <= _MOST_CATEGORIES and not (levels % 1).any()
            kind = "categorical" if few else "normal"
            self.notes.append(
                f"{self.place} takes '{self.column}', which has {len(levels):,} values, as {kind}. "
                "Set its `type` to confirm or change that."
            )
        if kind != "normal" and len(levels) > 100:
            raise InputError(
                f"'{self.column}' has {len(levels):,} levels. Group them, or set type = 'normal'."
            )
        return "normal" if kind == "normal" else "multinomial"


@dataclass
class _Model:
    """The denominator or the numerator of one entry, in one of its `by` groups."""

    entry: WeightEntry
    key: str
    positions: Ints  # among the sample's rows
    regression: Regression
    observed: Floats  # the column's distinct values, if it is categorical
    full: Fit | None = None


class Weights:
    """The weights of one sample of rows. Results are given for each of those rows."""

    def __init__(
        self, entries: list[WeightEntry], cohort: Cohort, rows: Ints, fitted: list[Ints], staying: Flags
    ) -> None:
        self._entries, self._cohort, self._rows, self._staying = entries, cohort, rows, staying
        self._person = cohort.person[rows]
        self._models = [model for pair in zip(entries, fitted, strict=True) for model in self._prepare(*pair)]

    def _prepare(self, entry: WeightEntry, positions: Ints) -> Iterator[_Model]:
        with located(entry.place):
            groups = [positions] if len(positions) else []
            if entry.options.by and groups:
                group = stratify(self._cohort, entry.options.by, self._rows[positions])
                groups = [positions[own] for own in members(group)]
            values = np.zeros(len(self._rows))
            values[positions] = entry.values(self._cohort, self._rows[positions])
        for key, design in entry.designs.items():
            with located(f"{entry.place}.{key}"):
                x = design.matrix(self._cohort, self._rows[positions])
            for chosen in groups:
                y, family, levels = _coded(values[chosen], entry.family)
                own = x if len(groups) == 1 else x.take(np.searchsorted(positions, chosen), axis=1)
                regression = Regression(family, own, y, self._person[chosen], intercept=design.intercept)
                yield _Model(entry, key, chosen, regression, levels)

    def _fit(self, model: _Model, count: Floats | None) -> Fit:
        if model.full is None:
            model.full = model.regression.fit(np.ones(len(model.positions)))
        return model.full if count is None else model.regression.fit(count, near=model.full)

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

    def _density(self, entry: WeightEntry, key: str, count: Floats | None) -> Floats:
        density = np.ones(len(self._rows))
        for model in self._models:
            if model.entry is entry and model.key == key:
                own = None if count is None else count[model.positions]
                if own is None or own.any():
                    density[model.positions] = model.regression.observed_density(self._fit(model, own))
        return density

    def _along(self, entry: WeightEntry, factors: Floats, count: Floats | None) -> Floats:
        # A fit says nothing of people who were not drawn, and the censored have no weight to give.
        factors[~self._staying if count is None else ~self._staying | (count == 0)] = 1.0
        multiply_along(factors, self._person)
        return self._truncated(factors, count, entry.options.truncate)

    def _truncated(self, weights: Floats, count: Floats | None, quantiles: list[float] | None) -> Floats:
        if quantiles is None:
            return weights
        kept = weights[self._staying]
        if count is not None:
            kept = np.repeat(kept, count[self._staying].astype(np.int64))
        if not len(kept):
            raise EstimationError("everybody is censored.")
        clipped: Floats = np.clip(weights, *np.quantile(kept, quantiles)) * self._staying
        return clipped

    def nonpositive(self) -> dict[str, float]:
        """For each categorical exposure, the share of its models' rows on which some level cannot happen."""
        tally: dict[str, list[int]] = {}
        for model in self._models:
            entry = model.entry
            if model.key == "model" and not entry.censoring and entry.family != "normal":
                levels = max(2, *(len(other.observed) for other in self._models if other.entry is entry))
                least = model.regression.least_probability(self._fit(model, None))
                lacking = len(least) if len(model.observed) < levels else np.count_nonzero(least < _NO_CHANCE)
                rows = tally.setdefault(entry.column, [0, 0])
                rows[0], rows[1] = rows[0] + int(lacking), rows[1] + len(least)
        return {column: lacking / rows for column, (lacking, rows) in tally.items()}

    def explain(self) -> tuple[list[str], list[Coefficient]]:
        notes = [note for entry in self._entries for note in entry.notes]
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
