"""Standardised risk curves from a pooled logistic model of the hazard.

Under a strategy, person i survives to the end of period v with S_i(v) = prod (1 - hazard_i). The population's
hazard at v is sum S_i(v - 1) * hazard_i(v) / sum S_i(v - 1) over those who have entered. When all enter
together, the risk that this gives is the mean of 1 - S_i.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation, Method
from cohortq.analysis.contrasts import DIFFERENCE_AND_RATIO, contrasts, share
from cohortq.analysis.curve_rows import CurveRows, at_periods
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.sample import Sample, Sampler, SurvivalOptions
from cohortq.analysis.strategies.future import Future, carried_forward, check_rules
from cohortq.analysis.strategies.stale_columns import stale_columns
from cohortq.analysis.strategies.support import Support, changes_nobody
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import Times, reported_periods, thin_start
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.periods import (
    TIME,
    cut,
    part_periods,
    period_layout,
    require_whole_histories,
    whole_periods,
)
from cohortq.engine.strategies import NATURAL, Limit, Strategies, compile_strategies
from cohortq.errors import EstimationError, InputError, located, shown
from cohortq.kernels.matrix import Matrix, constant_within, group_starts, predictor
from cohortq.kernels.risk import expected_events
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.tree import Call, Expression, children, names
from cohortq.models.design import Design
from cohortq.models.regression import Fit, Regression
from cohortq.models.runs import Runs
from cohortq.results.vocabulary import Key

_NO_RISK = 1e-9  # what perfect prediction leaves of a risk of 0


class StandardizationOptions(SurvivalOptions):
    strategies: Strategies = {}
    reference: str = NATURAL
    times: Times | None = None


class Standardization(Method):
    Options = StandardizationOptions

    def __init__(self, options: StandardizationOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        self.estimand = Estimand((options.event,), options.reference, json.dumps(options.strategies))
        cohort.require_follow_up()
        self.spells = cohort.layout.time is None
        self.periods = period_layout(cohort.layout)
        scope = self.periods.scope
        time = self.periods.time
        definitions = {name: tree for name, tree in cohort.layout.definitions.items() if name != time}
        self.future = replace(self.periods, definitions=definitions, conditions={})

        with located("where"):
            where = condition(options.where, scope)
        with located("model"):
            formula = compile_formula(options.model, scope, context.terms)
        trees = [factor.tree for factor in formula.factors]
        compiled = compile_strategies(options.strategies, options.reference, scope, simulated=False)
        self.strategies = {
            name: {variable: rule for variable, rule in rules.items() if not isinstance(rule, Limit)}
            for name, rules in compiled.items()
        }
        self._modelled = {name for tree in trees for name in self.future.reads(tree)}
        for name, rules in self.strategies.items():
            with located(f"strategies.{name}"):
                check_rules(rules, self.future, self._modelled)
        everything = [*trees, *(rule for rules in self.strategies.values() for rule in rules.values())]
        self.baseline = carried_forward(everything, self.future)
        self.histories = [history for tree in everything for history in self.future.histories(tree)]

        where, self.period_where = self._split(where)
        needs = [part for tree in trees for part in (self._on_spells(tree) if self.spells else [tree])]
        self.sampler = Sampler(options, [options.event], cohort, context.terms, where, needs, predicts=True)
        periods, rows, _, _ = self.person_periods(cohort, self.sampler.sample(cohort))
        with located("model"):
            self.design = Design(formula, periods, rows)

    def _left_to_weights(self) -> list[str]:
        """The confounders that only the exposure weights adjust for. The model then gives the risk if everybody had
        one exposure, and says nothing of who would have which risk.
        """
        exposures = [entry for entry in self.sampler.entries if not entry.censoring]
        read = {name for entry in exposures for tree in entry.covariates for name in self.future.stored(tree)}
        return sorted(read - self._modelled - {self.future.time})

    def check_against_weights(self, strategy: str) -> None:
        """Refuse a strategy under which an exposure keeps something of its own value, and so of its confounding."""
        rules = self.strategies[strategy]
        weighted = {entry.column for entry in self.sampler.entries if not entry.censoring}
        kept = weighted & {name for rule in rules.values() for name in self.future.reads(rule)}
        if rules.keys() <= weighted:
            kept |= (weighted & self._modelled) - rules.keys()
        if kept and (confounders := self._left_to_weights()):
            raise InputError(
                f"strategies.{strategy}: the result depends on each person's own '{min(kept)}', and a model that "
                f"leaves the confounders to `weights` cannot give that risk. Add '{confounders[0]}' and the like "
                "to `model`, or use `weighted_km`."
            )

    def doubts(self) -> list[Note]:
        cohort = self._cohort
        terms = [factor.tree for factor in self.design.formula.factors]
        notes = [*self.sampler.doubts(cohort), *self.sampler.confounding_left(cohort, terms)]
        set_by_rules = sorted({name for rules in self.strategies.values() for name in rules})
        kept = [name for name in self.baseline if name in self._modelled and name not in set_by_rules]
        periods, rows, _, _ = self.person_periods(cohort, self.sampler.sample(cohort))
        notes += stale_columns(periods, rows, set_by_rules, kept)
        for strategy, rules in self.strategies.items():
            read = {name for rule in rules.values() for name in self.future.stored(rule)}
            if unmodelled := sorted(read - self._modelled - {self.future.time}):
                notes.append(
                    warning(
                        f"strategy '{strategy}' depends on '{unmodelled[0]}', which `model` lacks. Its risk is right "
                        f"only if the exposure's effect is the same whatever '{unmodelled[0]}' is. Add it to `model`."
                    )
                )
        return notes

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

    def prepare(self, cohort: Cohort) -> "StandardizationEstimator":
        return StandardizationEstimator(self, cohort)


class StandardizationEstimator(Estimator):
    def __init__(self, method: Standardization, cohort: Cohort) -> None:
        self._method = method
        options = method.options
        design = method.design
        self._weighting = Weighting(method.sampler, cohort)
        sample = self._weighting.sample
        periods, rows, self._position, self._outcome = method.person_periods(cohort, sample)
        if not self._outcome.any():
            raise EstimationError(f"there are no events: '{options.event}' is never 1 in the rows used.")
        self._person = periods.person[rows]
        time = periods.intervals[0][rows]
        with located("model"):
            x = design.by_person(periods, rows)
        self._regression = Regression("logistic", x, self._outcome, self._person, intercept=design.intercept)

        entry_rows, entry = self._entries(cohort, sample, time)
        self._people = cohort.person[entry_rows]
        self._start = entry.min()
        end = time.max() + 1
        self._period = (time - self._start).astype(np.int64)
        self._periods = int(end - self._start)
        self._owner = cohort.person[sample.rows]
        self._events = np.flatnonzero(self._outcome)
        self._observed = [
            Runs(self._position[chosen], self._period[chosen], self._periods)
            for chosen in (self._events, slice(None))
        ]
        future = Future(cohort, method.future, entry_rows, entry, end)
        self._notes = part_periods(cohort, cohort[options.event])
        self._futures: dict[str, Matrix] = {}
        # The strategies that change nobody.
        self._natural = {name for name, rules in method.strategies.items() if not rules}
        for name in method.strategies:
            self._add_future(name, future, cohort)
        if future.has_history:
            self._notes += self._first_values_kept()
        self._times = reported_periods(options.times, self._start, self._periods)
        self._rows = CurveRows(self._start + 1)
        work_of_fit = (50.0 if options.weights else 15.0) * len(rows)
        self.work = work_of_fit + 3.0 * len(future.rows) * len(self._futures)

    def _add_future(self, strategy: str, future: Future, cohort: Cohort) -> None:
        """Everybody's rows of the design matrix under one strategy, and any doubts about it."""
        method = self._method
        rules = method.strategies[strategy]
        with located(f"strategies.{strategy}" if rules else "model"):
            under = future.under(rules)
            self._futures[strategy] = method.design.by_person(under, future.rows)
        for variable in rules:
            support = Support.of(cohort[variable][self._weighting.sample.rows])
            if lacking := support.lacks(under[variable][future.rows]).mean():
                self._notes.append(support.warning(strategy, variable, lacking))
        if rules and all(future.leaves_unchanged(under, variable) for variable in rules):
            self._natural.add(strategy)
            self._notes.append(changes_nobody(strategy))
        elif rules:
            method.check_against_weights(strategy)

    def _first_values_kept(self) -> Iterator[Note]:
        method = self._method
        firsts = [call for call in method.histories if call.function == "first"]
        read = {name for call in firsts for name in method.future.reads(call)}
        if kept := read & {name for rules in method.strategies.values() for name in rules}:
            yield warning(
                f"strategies act from entry, so first({min(kept)}) stays as it was for people with earlier rows."
            )

    def _entries(self, cohort: Cohort, sample: Sample, time: Floats) -> tuple[Ints, Floats]:
        """The population that is averaged over: each person's first row at risk, and its period."""
        starts = group_starts(cohort.person[sample.followed])
        for name in self._method.baseline:
            if not constant_within(cohort[name][sample.followed], starts):
                raise InputError(
                    f"model: '{name}' changes within a person, so its later values are unknown under a strategy. "
                    f"Standardization is for fixed variables: use first({name})."
                )
        rows = sample.followed[starts[:-1]]
        entry = whole_periods(*(times[rows] for times in cohort.intervals))[0]
        if self._method.period_where is not None:  # people enter at the first period in which it holds
            first = group_starts(self._person)[:-1]
            return sample.rows[self._position[first]], time[first]
        return rows[entry <= time.max()], entry[entry <= time.max()]

    def _fit(self, total: Floats, censoring: Floats, near: tuple[Fit, Fit] | None) -> tuple[Fit, Fit]:
        """The hazard model for the strategies, and that for the natural course, from the sample's two weights.

        Exposure weights cut the link between exposure and its causes, which the natural course must keep.
        """
        self._require_events(total)
        fit = self._regression.fit(total[self._position], near and near[0])
        if not any(entry.exposure for entry in self._method.options.weights):
            return fit, fit
        return fit, self._regression.fit(censoring[self._position], near and near[1])

    def _require_events(self, weight: Floats) -> None:
        if not weight[self._position[self._events]].any():
            raise EstimationError("there are no events.")

    @cached_property
    def _full(self) -> tuple[Fit, Fit]:
        return self._fit(*self._weighting.full, None)

    def estimate(self, stream: Stream) -> Estimates:
        estimates = self._curves(self._full, np.ones(len(self._people)), self._weighting.full[1])
        return self._weighting.with_diagnostics(estimates, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        count = counts[self._owner]
        if self._method.options.weights:
            total, count = (count * part for part in self._weighting.compute(counts))
            fits = self._fit(total, count, self._full)
        else:
            self._require_events(count)
            fits = (self._regression.refit(counts, self._full[0]),) * 2
        return self._curves(fits, counts[self._people], count)

    def _curves(self, fits: tuple[Fit, Fit], count: Floats, followed: Floats) -> Estimates:
        """`count` is for each person averaged over, and `followed` for each row of the sample."""
        event = self._method.options.event
        risks = {}
        failure = None
        for name, future in self._futures.items():
            fit = fits[name in self._natural]
            risk = _risk(*expected_events(future, self._regression.uncentred(fit.beta), count, self._periods))
            if fit.separated:
                risk[risk < _NO_RISK] = 0.0
            if (
                fit.maximum.aliased.any()
                and (unknown := self._unidentified(fit, name, count))[self._times].any()
            ):
                risk[unknown] = np.nan
                failure = failure or (
                    f"the risk under '{name}' needs a term that the data do not determine, such as a level or a "
                    "combination that nobody has. Simplify the model, or change the strategy."
                )
            risks[name] = {event: risk}
        curves = contrasts(risks, self._method.options.reference, DIFFERENCE_AND_RATIO)
        curves[Key("observed_risk", NATURAL, event)] = _risk(
            *(runs.total(followed) for runs in self._observed)
        )
        return Estimates(*self._rows.laid_out(at_periods(curves, self._times)), failure=failure)

    def _unidentified(self, fit: Fit, strategy: str, count: Floats) -> Flags:
        """The periods from which a prediction would depend on the arbitrary value of an aliased coefficient."""
        future = self._futures[strategy]
        lengths = np.diff(future.starts)
        broken = np.abs(predictor(future, self._regression.alias_test(fit))) > 1
        rows = np.flatnonzero(broken & np.repeat(count > 0, lengths))
        to_end = np.repeat(future.starts[1:], lengths)[rows] - rows
        return np.arange(self._periods) >= self._periods - to_end.max(initial=0)

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        terms = self._method.design.terms
        weight = self._weighting.full[0][self._position]
        notes += fit_notes("model", terms, self._full[0]) + self._notes
        if len(empty := np.flatnonzero(np.bincount(self._period, minlength=self._periods) == 0)):
            notes.append(
                warning(
                    f"nobody is at risk in period {shown(empty[0] + self._start)}: observed_risk is flat there."
                )
            )
        events, at_risk = (runs.total(np.ones(len(self._owner))) for runs in self._observed)
        ends = self._start + 1 + np.arange(self._periods)
        notes += thin_start("observed_risk", share(events, at_risk), at_risk, ends)
        errors = not self._method.options.weights  # the model's own would be wrong under weights
        return Explanation(
            notes,
            table
            + coefficient_table(
                "model",
                terms,
                self._regression,
                self._full[0],
                weight,
                errors=errors,
                design=self._method.design,
            ),
        )


def _risk(events: np.ndarray, at_risk: np.ndarray) -> Floats:
    return 1.0 - np.cumprod(1.0 - share(events, at_risk))
