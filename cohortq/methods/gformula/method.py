"""A g-formula analysis, compiled."""

import json
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Context, Estimator, Method
from cohortq.analysis.contrasts import ALL_CAUSES
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.sample import Sample, Sampler
from cohortq.analysis.strategies.future import carried_forward
from cohortq.analysis.strategies.stale_columns import stale_columns
from cohortq.analysis.strategies.support import Support
from cohortq.analysis.subgroups import unmodelled_subgroups
from cohortq.common.arrays import Flags, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import as_periods, part_periods, period_layout, require_whole_histories
from cohortq.engine.program import Program
from cohortq.engine.strategies import Limit, Rules, compile_strategies, rule_trees
from cohortq.errors import InputError, located, suggest
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.gformula.equations import Equation
from cohortq.methods.gformula.first_period import FirstPeriod
from cohortq.methods.gformula.loop import Detail, Loop
from cohortq.methods.gformula.measures import among_survivors, measured_rows
from cohortq.methods.gformula.options import CONTINUOUS, GFormulaOptions


class Rows(NamedTuple):
    sample: Sample
    first: Flags  # over the sample's followed rows: each person's first
    exposed: dict[str, Flags]  # the same: at risk of each outcome
    fitted: dict[str, Ints]  # each equation's rows of the cohort, by its place
    notes: list[Note]


class GFormula(Method):
    Options = GFormulaOptions
    honours = ("sampling_weight", "cluster")

    def __init__(self, options: GFormulaOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        cohort.require_follow_up()
        self.options = options
        self._periods = period_layout(cohort.layout)
        scope = self._periods.scope
        self.variables = [Equation(given, scope, context.terms) for given in options.variables]
        outcomes = [Equation(given, scope, context.terms) for given in options.outcomes]
        self.events = [equation for equation in outcomes if equation.is_event]
        self.measures = [equation for equation in outcomes if not equation.is_event]
        self.equations = [*self.variables, *outcomes]
        self._check_equations(str(self._periods.time))
        self.layout = self._simulated_layout(cohort.layout)
        self.cell_columns = self._cell_columns()
        with located("where"):
            where = condition(options.where, scope)
        with located("while"):
            self._following = condition(options.while_, scope)
        self.strategies = compile_strategies(options.strategies, options.reference, scope, simulated=True)
        self.check_rules(self.strategies)
        self.first_period = FirstPeriod.settle(
            self.variables, self.layout, self._set_by_rules, options.first_period
        )

        periods = self.periods(cohort)
        self.sampler = Sampler(
            options, Outcomes(tuple(e.name for e in self.events)), periods, context.terms, where, []
        )
        self._fix_equations(periods)
        causes = tuple(equation.name for equation in self.causes)
        self.estimand = Estimand(causes, options.reference, json.dumps(options.strategies))
        self.ratios = self._ratios() if len(self.strategies) > 1 else []
        self.loop = self._loop(periods)
        self._programs: dict[Hashable, Program] = {}
        self.carried = self._carried()

    @property
    def endings(self) -> list[str]:
        """The columns that say how follow-up ended."""
        censoring = [entry.censoring for entry in self.options.weights if entry.censoring]
        return [*(equation.name for equation in self.events), *censoring]

    @property
    def causes(self) -> list[Equation]:
        """The outcomes that can happen in the simulation."""
        return [equation for equation in self.events if equation.name not in self.options.eliminate]

    @property
    def subgroups(self) -> list[str]:
        options = self.options
        return [*filter(None, [options.allocate])] if options.subgroups is None else options.subgroups

    @property
    def _set_by_rules(self) -> list[str]:
        return list(dict.fromkeys(name for rules in self.strategies.values() for name in rules))

    @cached_property
    def _looks_back(self) -> bool:
        return any(self.layout.histories(tree) for tree in self._trees(self._following))

    @cached_property
    def notes(self) -> list[Note]:
        """On cutting spells into periods."""
        events = [self._cohort[equation.name] for equation in self.events]
        return part_periods(self._cohort, np.fmax.reduce(events)) if events else []

    def _ratios(self) -> list[str]:
        of_measures = ["mean_ratio" for equation in self.measures if equation.kind == "binary"]
        return ["risk_ratio"] * bool(self.causes) + of_measures

    def _simulated_layout(self, observed: Layout) -> Layout:
        """A column that is drawn, or that ends follow-up, is no longer what it was derived from."""
        given = {self._periods.time, *self.endings, *(equation.name for equation in self.equations)}
        definitions = {name: tree for name, tree in observed.definitions.items() if name not in given}
        return replace(self._periods, definitions=definitions, conditions={})

    def _loop(self, periods: Cohort) -> Loop:
        followed = self.sampler.sample(periods).followed
        numbers = [name for name in self._set_by_rules if self.layout.scope.columns[name] is None]
        return Loop(
            self.layout,
            self.variables,
            self.causes,
            self.measures,
            self.strategies,
            self._following,
            self.first_period,
            self._described(),
            {name: Support.of(periods[name][followed]) for name in numbers},
        )

    def _carried(self) -> set[str]:
        """The columns that keep their value at entry, under any candidate. Compiling each also checks it."""
        carried: set[str] = set()
        for k in range(max(len(equation.sources) for equation in self.equations)):
            chosen = {equation.name: min(k, len(equation.sources) - 1) for equation in self.equations}
            carried |= self.loop.compile(chosen, "course", aliased=False)[1]
        return carried

    def _fix_equations(self, periods: Cohort) -> None:
        fitted = self.rows(periods).fitted
        for equation in self.equations:
            try:
                equation.fix(periods, fitted)
            except InputError as error:
                if equation.name not in self.first_period.unasked:
                    raise
                later = {place: rows[periods.continues[rows]] for place, rows in fitted.items()}
                equation.fix(periods, later)  # which raises, if first rows are not the cause
                raise InputError(f"{error} {self.first_period.reason(equation.name)}") from None

    def doubts(self) -> list[Note]:
        periods = self.periods(self._cohort)
        changing = {*self._set_by_rules, *(equation.name for equation in self.equations)}
        kept = [name for name in carried_forward(self._trees(None), self.layout) if name not in changing]
        return [
            *stale_columns(periods, self.sampler.sample(periods).followed, self._set_by_rules, kept),
            *self.sampler.doubts(periods, self._trees(None)),
            *self.first_period.notes(self.variables, self._set_by_rules),
            *self._fixed_but_drawn(periods),
            *among_survivors(self.measures, self.causes),
            *map(unmodelled_subgroups, filter(self._is_in_no_model, self.options.subgroups or ())),
        ]

    def _is_in_no_model(self, column: str) -> bool:
        by = [Name(name) for equation in self.equations for name in equation.options.by]
        modelled = {name for tree in (*self._trees(None), *by) for name in self.layout.reads(tree)}
        return not modelled.issuperset(self.layout.stored(Name(column)))

    def _fixed_but_drawn(self, periods: Cohort) -> Iterator[Note]:
        followed = self.sampler.sample(periods).followed
        starts = group_starts(periods.person[followed])
        for equation in self.variables if len(starts) <= len(followed) else ():
            name = equation.name
            sees_its_past = any(name in self.layout.reads(tree) for tree in equation.trees)
            drawn_anew = equation.kind not in (None, "absorbing") and not sees_its_past
            if drawn_anew and constant_within(periods[name][followed], starts):
                yield warning(
                    f"'{name}' never changes within a person, yet the simulation draws it anew in every period. "
                    "Take it out of `variables`, and it keeps its observed value."
                )

    def require_first_period_drawn(self, strategies: Mapping[str, Rules]) -> None:
        """Refuse further strategies whose effect would pass through a variable that this analysis keeps."""
        also_set = [*self._set_by_rules, *(name for rules in strategies.values() for name in rules)]
        needed = FirstPeriod.settle(self.variables, self.layout, also_set, self.options.first_period)
        if kept := sorted(needed.drawn - self.first_period.drawn):
            raise InputError(
                f"strategies: '{kept[0]}' depends on a variable that these set, but the analysis keeps its first "
                'value. Give it first_period = "simulated".'
            )

    def program(
        self,
        chosen: tuple[tuple[str, int], ...],
        detail: Detail,
        aliased: bool,
        never_true: frozenset[Expression] = frozenset(),
    ) -> Program:
        """`never_true` are some of `unknown_fixed_levels`."""
        if (key := (chosen, detail, aliased, never_true)) not in self._programs:
            self._programs[key] = self.loop.compile(dict(chosen), detail, aliased, never_true)[0]
        return self._programs[key]

    @cached_property
    def unknown_fixed_levels(self) -> list[Expression]:
        """For each category that no simulation can change, the condition that a model has not met its level."""
        designs = [
            design for e in self.equations for form in e.forms for parts in form.designs for design in parts
        ]
        fixed = self.carried - set(self._set_by_rules)
        return [
            tree
            for tree in dict.fromkeys(tree for design in designs for tree in design.unknown_levels())
            if fixed.issuperset(self.layout.reads(tree)) and not self.layout.histories(tree)
        ]

    def _check_equations(self, time: str) -> None:
        names = [equation.name for equation in self.equations]
        for equation in self.equations:
            if names.count(equation.name) > 1:
                raise InputError(f"{equation.place}: '{equation.name}' is listed twice. Remove one.")
            if equation.name in (time, ALL_CAUSES):
                raise InputError(
                    f"{equation.place}: this is the name of the time, or of all causes. Remove or rename it."
                )
            if len(equation.sources) > 1 and self._periods.sampling_weight:
                raise InputError(
                    f"{equation.place}.candidates: AIC cannot choose a model under `sampling_weight`. Give one `model`."
                )
        outcomes = [equation.name for equation in self.events]
        for name in self.options.eliminate:
            if name not in outcomes:
                raise InputError(f"eliminate: there is no outcome '{name}'. {suggest(name, outcomes)}")
        if set(outcomes) == set(self.options.eliminate) and not self.measures:
            raise InputError("eliminate: no outcome is left. Keep one.")

    def _cell_columns(self) -> dict[str, str]:
        """Each column that divides the pseudo-cohort, and the key that names it."""
        keys = {name: f"{equation.place}.by" for equation in self.equations for name in equation.options.by}
        keys |= dict.fromkeys(self.subgroups, "subgroups")
        keys |= dict.fromkeys(filter(None, [self.options.allocate]), "allocate")
        for name, key in keys.items():
            with located(key):
                self.layout.scope.labels(name)
        return keys

    def _trees(self, following: Expression | None) -> list[Expression]:
        return [*(tree for equation in self.equations for tree in equation.trees), *filter(None, [following])]

    def check_rules(self, strategies: Mapping[str, Rules]) -> None:
        """A rule that cannot reach an outcome would give a contrast of exactly 0 that looks like a finding."""
        trees = self._trees(self._following)
        kinds = {equation.name: equation.kind for equation in self.variables}
        by = {
            name
            for e in self.equations
            for column in e.options.by
            for name in self.layout.reads(Name(column))
        }
        for strategy, rules in strategies.items():
            others = [(name, tree) for name, rule in rules.items() for tree in rule_trees(rule)]
            for name, rule in rules.items():
                reached = {
                    n
                    for tree in (*trees, *(t for n, t in others if n != name))
                    for n in self.layout.reads(tree)
                }
                with located(f"strategies.{strategy}.{name}"):
                    if name in (self.layout.time, *self.endings, *(e.name for e in self.measures)):
                        raise InputError(
                            "a strategy cannot set the time or an outcome. For an outcome, use `eliminate`."
                        )
                    if name in by:
                        raise InputError(
                            f"models are fitted `by` '{name}', so it cannot be set. Use an interaction."
                        )
                    if name not in reached:
                        raise InputError(
                            f"no model uses '{name}', so setting it changes nothing. Add it to one."
                        )
                    if (
                        kinds.get(name) in ("binary", "absorbing")
                        and isinstance(rule, Number)
                        and rule.value not in (0, 1)
                    ):
                        raise InputError(
                            f"'{name}' is binary, so it can only be set to 0 or 1. For a share of people, write a "
                            'rule such as "random() < 0.5".'
                        )
                    if isinstance(rule, Limit) and kinds.get(name) not in (*CONTINUOUS, "count"):
                        raise InputError(
                            f'a limit needs a continuous or count model. For a cap, write "min({name}, 24)".'
                        )

    def _described(self) -> dict[str, Expression]:
        """Each variable, and for each that a strategy sets, its running total and whether there is any."""
        described: dict[str, Expression] = {}
        for equation in self.variables:
            name = equation.name
            x = Name(equation.name)
            if equation.kind == "categorical":
                label = self.layout.scope.label
                described |= {
                    f"{name}[{label(name, k)}]": Call("==", (x, Number(k))) for k in equation.levels.tolist()
                }
            elif self.layout.scope.columns[name] is None:
                described[name] = x
                if any(name in rules for rules in self.strategies.values()):
                    described[f"cum({name})"] = Call("cum", (x, Number(0)))
                    if equation.kind not in ("binary", "absorbing"):
                        described[f"{name} > 0"] = Call(">", (x, Number(0)))
        return described

    def periods(self, cohort: Cohort) -> Cohort:
        periods = cohort
        if cohort.layout.time is None:
            if self._looks_back:
                require_whole_histories(cohort, cohort.at_risk)
            periods = cohort.shared(
                ("periods", *self.endings), lambda: as_periods(cohort, self._periods, self.endings)
            )
        outcomes = [equation.name for equation in self.events]
        return (
            periods.shared(("filled", *outcomes), lambda: _with_blanks_filled(periods, outcomes)) or periods
        )

    def rows(self, periods: Cohort) -> Rows:
        return periods.shared(self, lambda: self._rows(periods))

    def _rows(self, cohort: Cohort) -> Rows:
        sample = self.sampler.sample(cohort)
        followed = sample.followed
        notes = list[Note]()
        complete = self.options.complete_cases
        first = np.diff(cohort.person[followed], prepend=-1) != 0
        later = followed[~first]
        fitted: dict[str, Ints] = {}
        for equation in self.variables:
            eligible = followed if equation.name in self.first_period.drawn else later
            fitted |= equation.rows(cohort, eligible, complete, notes)
        exposed = {}
        spared = np.zeros(len(followed), dtype=bool)
        spared[sample.used] = True
        for equation in self.events:
            exposed[equation.name] = spared
            spared = spared & (cohort[equation.name][followed] == 0)
            at_risk = sample.rows if equation is self.events[0] else followed[exposed[equation.name]]
            fitted |= equation.rows(cohort, at_risk, complete, notes)
        for equation in self.measures:
            fitted |= equation.rows(
                cohort, measured_rows(equation, cohort, followed[spared], notes), complete, notes
            )
        return Rows(sample, first, exposed, fitted, notes)

    def prepare(self, cohort: Cohort) -> Estimator:
        from cohortq.methods.gformula.estimator import GFormulaEstimator  # which imports this module

        return GFormulaEstimator(self, self.periods(cohort))


def _with_blanks_filled(cohort: Cohort, outcomes: list[str]) -> Cohort | None:
    """An outcome that is missing where another happened is 0 there. None if there is no such row."""
    ended = np.logical_or.reduce([cohort[name] == 1 for name in outcomes], initial=False)
    blank = {name: ended & np.isnan(cohort[name]) for name in outcomes}
    filled = {name: np.where(rows, 0.0, cohort[name]) for name, rows in blank.items() if rows.any()}
    return cohort.with_columns(filled) if filled else None
