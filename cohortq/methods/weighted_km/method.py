"""A weighted Kaplan-Meier analysis, compiled."""

import json
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.sample import Sampler
from cohortq.analysis.weights.doubts import (
    confounded_before_entry,
    confounded_by_numerator,
    same_at_each_time,
)
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.collapse import collapsed
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.engine.strategies import NATURAL, Limit, compile_strategies
from cohortq.errors import InputError, located, suggest
from cohortq.language.checker import condition
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.weighted_km.estimator import KaplanMeierEstimator
from cohortq.methods.weighted_km.followers import Followers, Rules, Strategy, related
from cohortq.methods.weighted_km.options import KaplanMeierOptions

_OBSERVED = "`observed`"  # no column can have this name
_MOST_GROUPS = 100


class WeightedKaplanMeier(Method):
    Options = KaplanMeierOptions
    honours = ("sampling_weight", "cluster", "split")

    def __init__(self, options: KaplanMeierOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        cohort.require_follow_up()
        self.options = options
        if options.by and options.strategies:
            raise InputError("by: give `by` or `strategies`, not both. For a subgroup, use `where`.")
        with located("where"):
            where = condition(options.where, cohort.scope)
        with located("observed"):
            self.observed = condition(options.observed, cohort.scope)
        with located("by"):
            for name in options.by:
                cohort.scope.labels(name)
        rules = _compiled_rules(options, cohort)
        tests = [Call("==", (Name(variable), rule)) for of in rules.values() for variable, rule in of.items()]
        self.sampler = Sampler(
            options,
            Outcomes(tuple(options.causes)),
            cohort,
            context.terms,
            where,
            [*tests, *map(Name, options.by)],
        )
        self.strategies = self._groups(cohort) if options.by else self._weighted(rules, cohort)
        self.compared_with = self._reference()
        if options.strategies and self.compared_with != NATURAL and NATURAL not in options.strategies:
            del self.strategies[0]
        self.ratios = ["risk_ratio"] * (len(self.strategies) > 1)
        self.estimand = Estimand(
            () if self._is_of_the_exposed() else tuple(options.causes),
            self.compared_with,
            json.dumps(options.strategies),
            rmst_from=options.rmst_from,
        )

    def _is_of_the_exposed(self) -> bool:
        """Then every curve must be, or a contrast would compare different people."""
        entries = [entry for entry in self.sampler.entries if entry.is_for_the_exposed]
        for entry, strategy in product(entries, self.strategies):
            if strategy.rules and (strategy.random or entry in strategy.left_alone):
                raise InputError(
                    f'strategies.{strategy.name}: with estimand = "exposed" in {entry.place}, a strategy must set '
                    f"'{entry.column}', and not from its own value. Change the rule, or remove `estimand`."
                )
        return bool(entries)

    def _weighted(self, rules: Mapping[str, Rules], cohort: Cohort) -> list[Strategy]:
        return [
            Strategy.weighted_by(name, of, self.sampler.entries, cohort.layout) for name, of in rules.items()
        ]

    def _groups(self, cohort: Cohort) -> list[Strategy]:
        by = self.options.by
        rows = self.sampler.sample(cohort).rows
        with located("by"):
            group = stratify(cohort, by, rows)
            moved = (np.diff(cohort.person[rows], prepend=-1) == 0) & (np.diff(group, prepend=0) != 0)
            cohort.refuse(rows[moved], "a person's group changes", "Derive first(x), or use `strategies`.")
            first_row_of_each = [rows[positions[0]] for positions in members(group)]
            if len(first_row_of_each) > _MOST_GROUPS:
                raise InputError(
                    f"this makes {len(first_row_of_each):,} groups. Derive a column with fewer levels."
                )
        groups = [
            Strategy(
                stratum_name(cohort, by, row), {name: Number(cohort[name][row]) for name in by}, cohort.layout
            )
            for row in first_row_of_each
        ]
        is_text = cohort.scope.columns[by[0]] is not None
        return sorted(groups, key=lambda group: group.name) if is_text else groups

    def _reference(self) -> str:
        curves = [strategy.name for strategy in self.strategies]
        reference = self.options.reference or curves[0]
        if reference not in curves:
            raise InputError(f"reference: there is no curve '{reference}'. {suggest(reference, curves)}")
        return reference

    def doubts(self) -> list[Note]:
        cohort = self._cohort
        sampler = self.sampler
        notes = [*sampler.doubts(cohort), *self._misdirected_weights()]
        notes += self.known_weights(self.options.weights)
        if self.options.by:
            return notes + sampler.confounding_left(cohort)
        for strategy in self.strategies:
            followers = Followers(strategy, sampler, cohort)
            notes += followers.doubts(sampler, cohort)
            notes += self._numerator_doubts(strategy, followers)
        return list(dict.fromkeys(notes))

    def _misdirected_weights(self) -> Iterator[Note]:
        if self.sampler.given and self.strategies[1:] and self.strategies[0].name == NATURAL:
            yield warning(
                f"'{self.sampler.given[0]}' weights `natural` too. If it makes up for confounding, that curve is not "
                "the cohort as it was. Choose another `reference`."
            )
        for entry in self.sampler.entries:
            if entry.censoring:
                continue
            if all(entry in strategy.left_alone for strategy in self.strategies):
                yield warning(
                    f"{entry.place} applies to no curve, since none sets '{entry.column}'. For curves by exposure, "
                    f'give by = "{entry.column}" or `strategies`.'
                )
            elif self.options.by and not any(
                related(entry.column, by, self._cohort.layout) for by in self.options.by
            ):
                yield warning(
                    f"{entry.place} weights '{entry.column}', which is not in `by`. So the curves are of groups in "
                    f"which '{entry.column}' is given at random, and not of the groups as they are."
                )

    def _numerator_doubts(self, strategy: Strategy, followers: Followers) -> Iterator[Note]:
        """A numerator is harmless only if it is the same for all of a strategy's followers."""
        if strategy.random or not strategy.rules:  # these take no numerator
            return
        cohort = self._cohort
        rows = self.sampler.sample(cohort).rows
        following = rows[followers.positions]
        static = [
            name for name in strategy.rules if same_at_each_time(cohort[name][following], cohort, following)
        ]
        for entry in self.sampler.entries:
            if entry in strategy.left_alone:
                continue
            yield from confounded_before_entry(entry, cohort, rows, [])
            if "numerator" not in entry.formulas:
                continue
            yield from confounded_by_numerator(entry, cohort, rows, map(Name, static))
            if entry.column in strategy.rules and entry.column not in static:
                yield warning(
                    f"the numerator of {entry.place} differs among the followers of '{strategy.name}', which "
                    "biases its curve. Remove it."
                )

    def prepare(self, cohort: Cohort) -> KaplanMeierEstimator:
        """In a simulation's data set that is not resampled, people who are alike need be analysed only once."""
        observed = self.observed
        if self.context.simulated and not self.context.resampled:
            trees = [*self.sampler.trees, *(tree for strategy in self.strategies for tree in strategy.trees)]
            filters = {} if observed is None else {_OBSERVED: observed}
            if small := collapsed(cohort, trees, filters):
                cohort = small
                observed = Name(_OBSERVED) if filters else None
        return KaplanMeierEstimator(
            self.options,
            self.sampler,
            self.strategies,
            self.compared_with,
            self.context.level,
            cohort,
            observed,
        )


def _compiled_rules(options: KaplanMeierOptions, cohort: Cohort) -> dict[str, dict[str, Expression]]:
    compiled = compile_strategies(options.strategies, NATURAL, cohort.scope, simulated=False)
    return {
        name: {variable: rule for variable, rule in rules.items() if not isinstance(rule, Limit)}
        for name, rules in compiled.items()
    }
