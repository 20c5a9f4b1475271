"""A sequence of target trials, compiled."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.period_rows import PeriodRows
from cohortq.analysis.row_parts import RowParts
from cohortq.analysis.sample import Sampler
from cohortq.analysis.strategies.future import carried_forward
from cohortq.analysis.strategies.stale_columns import stale_columns
from cohortq.analysis.terms import Terms
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition, number
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.parser import parse
from cohortq.language.present import reads_present
from cohortq.language.tree import Expression, Name, names
from cohortq.methods.target_trials.estimator import TrialsEstimator
from cohortq.methods.target_trials.model import TrialDesign, TrialValues, reads_followup
from cohortq.methods.target_trials.options import ARM, FOLLOWUP, TRIAL, TrialOptions
from cohortq.methods.target_trials.trials import IN_A_TRIAL, Trials, with_trials_marked

_MANY_EVENTS = 10


class TargetTrials(Method):
    Options = TrialOptions
    honours = ("sampling_weight", "cluster")
    ratios = ("or", "risk_ratio")
    reference: TrialsEstimator

    def __init__(self, options: TrialOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        cohort.require_follow_up()
        self.options = options
        censoring = [entry.censoring for entry in options.weights if entry.censoring]
        self._periods = PeriodRows(cohort.layout, [options.event, *censoring])
        self._layout = self._periods.layout
        scope = self._layout.scope
        for key, name in (
            ("event", options.event),
            ("treatment", options.treatment),
            *(("weights", c) for c in censoring),
        ):
            with located(key):
                scope.require_number(name)
        with located("where"):
            self._where = condition(options.where, scope)
        with located("eligible"):
            self._eligible = number(parse(options.eligible), scope)
            if reads_present(self._eligible, options.event, self._layout.definitions):
                raise InputError(
                    f"this reads '{options.event}' in the trial's first period, and so leaves out its events. Every "
                    "row begins free of the event already."
                )
        self._parts = RowParts(scope, {ARM: None, TRIAL: self._layout.time, FOLLOWUP: None})
        with located("model"):
            formula = self._formula()
        self._covariates = list(self._parts.trees.values())
        with located("population"):
            self.population = self._population()
        self._periods.check_histories(cohort, [self._eligible, *self._parts.trees.values()])

        marked = self.marked(cohort)
        self.sampler = Sampler(
            options, Outcomes((options.event,)), marked, context.terms, Name(IN_A_TRIAL), []
        )
        self.columns = TrialDesign(formula, self.values(marked))
        self.terms = Terms(
            self.columns.design,
            ("log_or", "or"),
            options.event,
            lambda: self.reference.full.maximum,
            self.columns.has_arm,
        )

    def _formula(self) -> Formula:
        """With a name in place of each part that is read on a trial's first row."""
        written = compile_formula(self.options.model, self._parts.scope, self.context.terms)
        lifted = {f: replace(f, tree=self._parts.lifted(f.tree, f.source)) for f in written.factors}
        read = {name for factor in lifted.values() for name in names(factor.tree)}
        self._refuse_hidden_columns(read)
        treatment = self.options.treatment
        if any(
            reads_present(tree, treatment, self._layout.definitions) for tree in self._parts.trees.values()
        ):
            raise InputError(
                f"'{treatment}' on a trial's first row is its arm. Write `{ARM}`, which the risks set."
            )
        if ARM not in read:
            raise InputError(f"this needs a term in `{ARM}`, the treatment on a trial's first row.")
        for factor in lifted.values():
            if reads_followup(factor) and names(factor.tree) != [FOLLOWUP]:
                raise InputError(
                    f"{factor.source} mixes `{FOLLOWUP}` with another column. Write them as two terms, or as a product "
                    f"such as {ARM}:{FOLLOWUP}."
                )
        return Formula(
            tuple(tuple(map(lifted.__getitem__, term)) for term in written.terms), written.intercept
        )

    def _population(self) -> Expression | None:
        if (source := self.options.population) is None:
            return None
        tree = self._parts.lifted(number(parse(source), self._parts.scope), source)
        self._refuse_hidden_columns(set(names(tree)))
        if FOLLOWUP in names(tree):
            raise InputError(
                f"this selects whole trials, so it cannot read `{FOLLOWUP}`. Use `horizon` or `times`."
            )
        return tree

    def _refuse_hidden_columns(self, read: set[str]) -> None:
        same = {ARM: self.options.treatment, TRIAL: self._layout.time, FOLLOWUP: None}
        for name in sorted(read & same.keys() & self._layout.scope.columns.keys()):
            if same[name] != name:
                raise InputError(
                    f"each trial has a column `{name}`, and so have the data. Rename that of the data."
                )

    def marked(self, cohort: Cohort) -> Cohort:
        """As periods, with the rows of the trials marked."""
        needs = list(self._parts.trees.values())
        return cohort.shared(
            self,
            lambda: with_trials_marked(
                self._periods.of(cohort), self.options, self._where, self._eligible, needs
            ),
        )

    def values(self, marked: Cohort) -> TrialValues:
        trials = Trials.of(marked, self.sampler.sample(marked), self.options)
        with located("model"):
            return TrialValues(self._parts, marked, trials)

    def prepare(self, cohort: Cohort) -> TrialsEstimator:
        return TrialsEstimator(self, cohort)

    def doubts(self) -> list[Note]:
        marked = self.marked(self._cohort)
        trials = self.values(marked).trials
        kept = carried_forward(self._covariates, self._layout)
        return [
            *self._periods.doubts(self._cohort, [self.options.event]),
            *self.sampler.doubts(marked, self._covariates),
            *stale_columns(
                marked, trials.rows, [self.options.treatment], set(kept) - {self.options.treatment}
            ),
            *self._selection(marked, trials),
            *self._confounding_left(marked, trials),
            *self.known_weights(self.options.weights),
        ]

    def _read_now(self, trees: list[Expression]) -> set[str]:
        """The stored columns whose value on the row itself is read."""
        return {
            name
            for tree in trees
            for name in carried_forward([tree], self._layout)
            if reads_present(tree, name, self._layout.definitions)
        }

    def _selection(self, marked: Cohort, trials: Trials) -> Iterator[Note]:
        """On what happens once a trial has begun."""
        treatment = self.options.treatment
        if reads_present(self._eligible, treatment, self._layout.definitions):
            yield warning(
                f"`eligible` reads '{treatment}' in the trial's first period, so the arms may have other criteria. "
                f"Read only its past, as in lag({treatment})."
            )
        expected_at_once = trials.event.sum() * np.count_nonzero(trials.length) / trials.length.sum()
        if expected_at_once > _MANY_EVENTS and not trials.event[trials.length == 1].any():
            yield warning(
                "no trial has an event in its first period. If `eligible` reads what is known only at that period's "
                "end, such as being alive, that biases the estimate."
            )
        if self._where is not None:
            rows = marked.at_risk
            if not constant_within(
                (evaluate(self._where, marked)[rows] == 0) * 1.0, group_starts(marked.person[rows])
            ):
                yield warning(
                    "`where` changes within a person, and ends a trial when it stops holding, with no weight to make "
                    "up for that. For a condition on a trial's start, use `eligible`."
                )

    def _confounding_left(self, marked: Cohort, trials: Trials) -> Iterator[Note]:
        options = self.options
        layout = self._layout
        rows = self.sampler.sample(marked).followed
        starts = group_starts(marked.person[rows])
        is_fixed = constant_within(marked[options.treatment][rows], starts)
        if options.per_protocol and not is_fixed and not any(entry.exposure for entry in options.weights):
            yield warning(
                "trials end when people leave their arm, and no weight makes up for them. Unless they leave at random, "
                f'that biases the estimate. Add an entry with exposure = "{options.treatment}" to `weights`.'
            )
        apart = {options.treatment, layout.time, *layout.stored(Name(options.treatment))}
        adjusted = {name for tree in self._covariates for name in layout.stored(tree)} | apart
        for entry in self.sampler.entries:
            numerator = (
                [f.tree for f in entry.formulas["numerator"].factors] if "numerator" in entry.formulas else []
            )
            numerator += map(Name, entry.options.by if "numerator" in entry.formulas else ())
            needed = numerator if entry.censoring else entry.covariates
            lacking = {name for tree in needed for name in layout.stored(tree)} - adjusted
            only_its_past = self._read_now(needed) - self._read_now(self._covariates) - apart
            lacking |= {name for name in only_its_past if not constant_within(marked[name][rows], starts)}
            for name in sorted(lacking):
                if np.ptp(marked[name][trials.rows]):
                    yield warning(
                        f"{entry.place} has '{name}', and `model` lacks it. No weight adjusts for its value at a "
                        "trial's start, so that biases the estimate. Add it to `model`."
                    )
            for name in carried_forward(numerator, layout):
                if name not in apart and not constant_within(marked[name][rows], starts):
                    yield warning(
                        f"the numerator of {entry.place} has '{name}', which changes within a trial, where `model` "
                        "cannot adjust for it. That biases the estimate. Take it out of the numerator."
                    )
