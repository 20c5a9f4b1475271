"""The pooled logistic model of the hazard, and the person-periods that it is fitted on."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cohortq.analysis.estimand import Estimand
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.sample import Sample, Sampler
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.periods import (
    TIME,
    cut,
    period_layout,
    require_whole_histories,
)
from cohortq.errors import InputError, located
from cohortq.language.tree import Call, Expression, Name, children, names
from cohortq.methods.standardization.options import StandardizationOptions
from cohortq.methods.standardization.outcome_model import OutcomeModel
from cohortq.models.design import Design


class HazardModel(OutcomeModel):
    ratios = ("risk_ratio",)

    def __init__(self, options: StandardizationOptions, cohort: Cohort, terms: Mapping[str, str]) -> None:
        cohort.require_follow_up()
        self.event = str(options.event)
        self.spells = cohort.layout.time is None
        self.periods = period_layout(cohort.layout)
        definitions = {
            name: tree for name, tree in cohort.layout.definitions.items() if name != self.periods.time
        }
        super().__init__(options, replace(self.periods, definitions=definitions, conditions={}), terms)
        self.estimand = Estimand((self.event,), options.reference, json.dumps(options.strategies))
        where, self.period_where = self._split(self.where)
        needs = [part for tree in self.trees for part in (self._on_spells(tree) if self.spells else [tree])]
        needs += map(Name, options.subgroups)
        self.sampler = Sampler(options, Outcomes((self.event,)), cohort, terms, where, needs, predicts=True)
        periods, rows = self.fitted_rows(cohort)
        with located("model"):
            self.design = Design(self.formula, periods, rows)

    def fitted_rows(self, cohort: Cohort) -> tuple[Cohort, Ints]:
        return self.person_periods(cohort, self.sampler.sample(cohort))[:2]

    def _needs_periods(self, tree: Expression) -> bool:
        return self.spells and (TIME in names(tree) or bool(self.periods.histories(tree)))

    def _on_spells(self, tree: Expression) -> list[Expression]:
        """The largest parts of an expression that have a value before the spells are cut."""
        if not self._needs_periods(tree):
            return [tree]
        return [part for child in children(tree) for part in self._on_spells(child)]

    def _split(self, where: Expression | None) -> tuple[Expression | None, Expression | None]:
        """The part of a condition that selects spells, which the weights must obey too, and the rest."""
        if where is None or not self._needs_periods(where):
            return where, None
        if isinstance(where, Call) and where.function == "and":
            (a, c), (b, d) = map(self._split, where.arguments)
            return (Call("and", (a, b)) if a and b else a or b), (Call("and", (c, d)) if c and d else c or d)
        if self.options.weights and names(where) != [TIME]:
            raise InputError(
                f"where: with weights on spells, '{TIME}' needs a condition of its own, joined by 'and'."
            )
        return None, where

    def person_periods(self, cohort: Cohort, sample: Sample) -> tuple[Cohort, Ints, Ints, Floats]:
        """The rows that the hazard is fitted on, each one's position in the sample, and its outcome."""
        if not self.spells:
            return cohort, sample.rows, np.arange(len(sample.rows)), sample.event
        if self.histories:
            require_whole_histories(cohort, sample.rows)
        periods, position, last = cut(cohort, self.periods, sample.rows)
        outcome = np.zeros(periods.size)
        outcome[last[sample.event != 0]] = sample.event[sample.event != 0]
        rows = np.flatnonzero(~np.isnan(outcome))
        rows = rows[periods.holds(self.period_where, rows, "where")]
        if not len(rows):
            raise InputError("where: this holds on no row. Widen it.")
        return periods, rows, position[rows], outcome[rows]
