"""An analysis by sequential regression, compiled."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.period_rows import PeriodRows
from cohortq.analysis.sample import Sampler
from cohortq.analysis.sequential.options import SequentialOptions
from cohortq.analysis.sequential.regimes import Regime
from cohortq.analysis.strategies.future import carried_forward
from cohortq.analysis.strategies.stale_columns import stale_columns
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL, Limit, compile_strategies
from cohortq.errors import InputError, located
from cohortq.language.checker import condition
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.present import reads_present, with_present
from cohortq.language.tree import Expression, Name, Number, names
from cohortq.models.design import Design


class Sequential(Method):
    Options: ClassVar[Any] = SequentialOptions
    honours = ("sampling_weight", "cluster")
    uses_weights: ClassVar[bool] = True

    def __init__(self, options: SequentialOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        self.sets_present_only = options.earlier == "observed"
        if options.event or options.times:
            cohort.require_follow_up()
        censoring = [entry.censoring for entry in options.weights if entry.censoring]
        self.periods = PeriodRows(cohort.layout, [*options.endings, *censoring])
        self.layout = self.periods.layout
        self._require_numbers()
        with located("where"):
            where = condition(options.where, self.layout.scope)
        with located("model"):
            formula = self._formula()
        self._terms = [factor.tree for factor in formula.factors]
        self.regimes = self._regimes()
        rules = [rule for regime in self.regimes for rule in regime.rules.values()]
        self.periods.check_histories(cohort, [*self._terms, *rules])

        periods = self.periods.of(cohort)
        outcomes = Outcomes(tuple(options.endings))
        needs = [*self._terms, *rules]
        self.sampler = Sampler(options, outcomes, periods, context.terms, where, needs, predicts=True)
        with located("model"):
            self.design = Design(formula, periods, self.sampler.sample(periods).followed)
        self.is_binary = self._is_binary(periods)
        self.quantity = "risk" if options.event else "mean"
        self.ratios = [f"{self.quantity}_ratio"] * (self.is_binary and len(self.regimes) > 1)
        if options.event:
            self.estimand = Estimand(
                tuple(options.endings), options.reference, json.dumps(options.strategies)
            )

    def _require_numbers(self) -> None:
        options = self.options
        named = {"outcome": [options.outcome], "competing": options.competing, "if_ended": options.if_ended}
        for key, columns in named.items():
            with located(key):
                for name in filter(None, columns):  # type: ignore[call-overload]
                    self.layout.scope.require_number(name)

    def _formula(self) -> Formula:
        formula = compile_formula(self.options.model, self.layout.scope, self.context.terms)
        if not formula.intercept:
            raise InputError("this must keep its intercept.")
        for factor in formula.factors:
            for name in names(factor.tree):
                self.layout.require_shallow(name)
            if self.options.outcome and self._reads_present(factor.tree, self.options.outcome):
                raise InputError(
                    f"'{self.options.outcome}' cannot predict itself. Remove it, or use its lag()."
                )
        return formula

    def _reads_present(self, tree: Expression, variable: str) -> bool:
        return reads_present(tree, variable, self.layout.definitions)

    def _regimes(self) -> list[Regime]:
        """`natural` is among them if it is the reference, is listed, or is all that there is."""
        options = self.options
        compiled = compile_strategies(
            options.strategies, options.reference, self.layout.scope, simulated=False
        )
        if options.reference != NATURAL and NATURAL not in options.strategies:
            del compiled[NATURAL]
        regimes = []
        for name, given in compiled.items():
            rules = {variable: rule for variable, rule in given.items() if not isinstance(rule, Limit)}
            with located(f"strategies.{name}"):
                self._check_rules(rules)
                regimes.append(Regime.of(name, rules, self.layout))
        return regimes

    def _check_rules(self, rules: Mapping[str, Expression]) -> None:
        for variable in rules:
            if variable == self.layout.time:
                raise InputError(f"'{variable}' is the time, which a strategy cannot set. Remove it.")
            if not any(self._reads_present(tree, variable) for tree in self._terms):
                raise InputError(
                    f"`model` lacks the present value of '{variable}', so its effect is lost. Add it there."
                )
            if self.uses_weights and all(entry.exposure != variable for entry in self.options.weights):
                raise InputError(
                    f"this method needs a model of each variable that is set. Add an entry with exposure = "
                    f'"{variable}" to `weights`, or use `ice`.'
                )

    def _is_binary(self, periods: Cohort) -> bool:
        values = list(self.options.endings.values())
        if self.options.outcome:
            measured = periods[self.options.outcome][self.sampler.sample(periods).rows]
            values += np.unique(measured[~np.isnan(measured)])[:3].tolist()
        return set(values) <= {0.0, 1.0}

    def doubts(self) -> list[Note]:
        periods = self.periods.of(self._cohort)
        rows = self.sampler.sample(periods).rows
        set_by_rules = sorted({variable for regime in self.regimes for variable in regime.rules})
        kept = [name for name in carried_forward(self._terms, self.layout) if name not in set_by_rules]
        return [
            *self.periods.doubts(self._cohort, self.options.endings),
            *self.sampler.doubts(periods),
            *stale_columns(periods, rows, set_by_rules, kept),
            *self._unused_weights(set_by_rules),
            *self._effects_within_a_period(),
            *self._parents_held_fixed(set_by_rules),
            *self._scale_of_outcome(),
        ]

    def _parents_held_fixed(self, set_by_rules: list[str]) -> Iterator[Note]:
        layout = self.layout
        for variable in (variable for variable in set_by_rules if variable in layout.definitions):
            apart = [with_present(tree, variable, Number(0), layout.definitions) for tree in self._terms]
            parents = [name for name in layout.stored(Name(variable)) if name != layout.time]
            if parents and all(any(self._reads_present(tree, name) for tree in apart) for name in parents):
                yield warning(
                    f"'{variable}' is derived from '{parents[0]}', which `model` has too, and which keeps its observed "
                    f"value when '{variable}' is set. That leaves little of the effect. Remove it, or set it instead."
                )

    def _scale_of_outcome(self) -> Iterator[Note]:
        if not self.is_binary:
            yield information(
                f"`model` is logistic in '{self.options.outcome}', scaled by its range to 0 and 1. Where that is "
                "linear in a strong covariate, give the covariate a spline, and its product with the exposure."
            )

    def _unused_weights(self, set_by_rules: list[str]) -> Iterator[Note]:
        entries = self.sampler.entries
        if entries and not self.uses_weights:
            yield information(
                "this method fits no weights. Its `censoring` entries only say which rows are censored."
            )
            return
        for entry in entries:
            if not entry.censoring and entry.column not in set_by_rules:
                yield warning(f"{entry.place} applies to no strategy, since none sets '{entry.column}'.")
            elif entry.options.numerator:
                yield information(f"the numerator of {entry.place} is not used: this method needs none.")

    def _effects_within_a_period(self) -> Iterator[Note]:
        """A prediction keeps the observed value of whatever its strategy does not fix."""
        for regime in self.regimes:
            for entry in self.sampler.entries:
                is_fixed = entry.column in regime.rules and not regime.reads_own_value(entry.column)
                if (
                    entry.censoring
                    or is_fixed
                    or not any(self._reads_present(t, entry.column) for t in self._terms)
                ):
                    continue
                for variable in (variable for variable in regime.rules if Name(variable) in entry.covariates):
                    yield warning(
                        f"{entry.place} says that '{entry.column}' depends on '{variable}' within a period. Strategy "
                        f"'{regime.name}' then loses the effect through it. Give `model` only what comes before "
                        f"'{variable}', such as lag({entry.column}), or use `gformula`."
                    )
