"""What standardized risks and means share: the outcome model, the strategies, the subgroups and their checks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from cohortq.analysis.estimand import Estimand
from cohortq.analysis.sample import Sampler
from cohortq.analysis.strategies.future import carried_forward, check_rules
from cohortq.analysis.strategies.stale_columns import stale_columns
from cohortq.analysis.subgroups import (
    compared_levels,
    levels_of,
    unmodelled_subgroups,
)
from cohortq.common.arrays import Flags, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.design import fixed_for_each_person
from cohortq.engine.strategies import Limit, compile_strategies
from cohortq.errors import InputError, located
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.tree import Name
from cohortq.methods.standardization.options import StandardizationOptions
from cohortq.models.design import Design

NO_RISK = 1e-9  # what perfect prediction leaves of a risk of 0
UNDETERMINED = (
    "the {} under '{}' needs a term that the data do not determine, such as a level or a combination that nobody has. "
    "Simplify the model, or change the strategy."
)


class OutcomeModel(ABC):
    sampler: Sampler
    design: Design
    ratios: tuple[str, ...] = ()
    estimand = Estimand()

    def __init__(self, options: StandardizationOptions, layout: Layout, terms: Mapping[str, str]) -> None:
        """`layout` is that of the rows which are predicted."""
        self.options = options
        self.layout = layout
        scope = layout.scope
        with located("where"):
            self.where = condition(options.where, scope)
        with located("model"):
            self.formula = compile_formula(options.model, scope, terms)
        with located("subgroups"):
            for name in options.subgroups:
                scope.labels(name)
        self.trees = [factor.tree for factor in self.formula.factors]
        compiled = compile_strategies(options.strategies, options.reference, scope, simulated=False)
        self.strategies = {
            name: {variable: rule for variable, rule in rules.items() if not isinstance(rule, Limit)}
            for name, rules in compiled.items()
        }
        self._modelled = {name for tree in self.trees for name in layout.reads(tree)}
        for name, rules in self.strategies.items():
            with located(f"strategies.{name}"):
                check_rules(rules, layout, self._modelled)
        everything = [*self.trees, *(rule for rules in self.strategies.values() for rule in rules.values())]
        self.baseline = carried_forward(everything, layout)
        self.histories = [history for tree in everything for history in layout.histories(tree)]

    @abstractmethod
    def fitted_rows(self, cohort: Cohort) -> tuple[Cohort, Ints]:
        """The rows that the model is fitted on, and the cohort that they are rows of."""

    @property
    def has_exposure_weights(self) -> bool:
        return any(entry.exposure for entry in self.options.weights)

    def _left_to_weights(self) -> list[str]:
        """The confounders that only the exposure weights adjust for. The model then gives the risk if everybody had
        one exposure, and says nothing of who would have which risk.
        """
        exposures = [entry for entry in self.sampler.entries if not entry.censoring]
        read = {name for entry in exposures for tree in entry.covariates for name in self.layout.stored(tree)}
        return sorted(read - self._modelled - {self.layout.time})

    def check_against_weights(self, strategy: str) -> None:
        """Refuse a strategy under which an exposure keeps something of its own value, and so of its confounding."""
        rules = self.strategies[strategy]
        weighted = {entry.column for entry in self.sampler.entries if not entry.censoring}
        kept = weighted & {name for rule in rules.values() for name in self.layout.reads(rule)}
        if rules.keys() <= weighted:
            kept |= (weighted & self._modelled) - rules.keys()
        if kept and (confounders := self._left_to_weights()):
            raise InputError(
                f"strategies.{strategy}: the result depends on each person's own '{min(kept)}', and a model that "
                f"leaves the confounders to `weights` cannot give that risk. Add '{confounders[0]}' and the like "
                "to `model`, or use `weighted_km`."
            )

    def doubts(self, cohort: Cohort) -> list[Note]:
        notes = [*self.sampler.doubts(cohort), *self.sampler.confounding_left(cohort, self.trees)]
        set_by_rules = sorted({name for rules in self.strategies.values() for name in rules})
        kept = [name for name in self.baseline if name in self._modelled and name not in set_by_rules]
        notes += stale_columns(*self.fitted_rows(cohort), set_by_rules, kept)
        return [*notes, *self._unmodelled(), *self._given_weights()]

    def _unmodelled(self) -> Iterator[Note]:
        for strategy, rules in self.strategies.items():
            read = {name for rule in rules.values() for name in self.layout.stored(rule)}
            if unmodelled := sorted(read - self._modelled - {self.layout.time}):
                yield warning(
                    f"strategy '{strategy}' depends on '{unmodelled[0]}', which `model` lacks. Its risk is right "
                    f"only if the exposure's effect is the same whatever '{unmodelled[0]}' is. Add it to `model`."
                )
        for name in self.options.subgroups:
            if not self._modelled.issuperset(self.layout.stored(Name(name))):
                yield unmodelled_subgroups(name)
            elif self.has_exposure_weights and self._left_to_weights() and self._is_weighted_exposure(name):
                yield warning(
                    f"subgroups: a model that leaves the confounders to `weights` cannot tell the levels of '{name}' "
                    "apart, so their results are not those of these people. Put the confounders in `model`."
                )
            elif not self._may_modify(name):
                yield warning(
                    f"subgroups: `model` has no product of '{name}' with the exposure, so it takes the effect to be "
                    "the same in all, on its own scale. To see whether it is, add that product."
                )

    def _may_modify(self, subgroup: str) -> bool:
        """Whether any term reads both the subgroup and something that is set. The exposed need no such term."""
        variables = {variable for rules in self.strategies.values() for variable in rules}
        columns = set(self.layout.reads(Name(subgroup)))
        of_terms = (
            {name for factor in term for name in self.layout.reads(factor.tree)}
            for term in self.formula.terms
        )
        return not variables or any(read & variables and read & columns for read in of_terms)

    def _is_weighted_exposure(self, name: str) -> bool:
        return any(entry.exposure in self.layout.reads(Name(name)) for entry in self.options.weights)

    def _given_weights(self) -> Iterator[Note]:
        for name in self.sampler.given:
            yield warning(
                f"'{name}' weights the model's fit, and not the average over people. For a survey's weights, use "
                "`sampling_weight` in [data]. If it makes up for confounding, `natural` is not the cohort as it was."
            )

    def subgroups(
        self, cohort: Cohort, followed: Ints, rows: Ints
    ) -> tuple[dict[str, Flags], list[tuple[str, str]]]:
        """Who is in each, among the people of `rows`, with everybody first. Also the pairs that are compared."""
        inside = {"": np.ones(len(rows), dtype=bool)}
        pairs = []
        for column in self.options.subgroups:
            with located("subgroups"):
                fixed_for_each_person(cohort, column, followed)
            levels = levels_of(cohort, column, rows)
            pairs += compared_levels(cohort, column, list(levels))
            inside |= {term: np.isin(np.arange(len(rows)), positions) for term, positions in levels.items()}
        return inside, pairs
