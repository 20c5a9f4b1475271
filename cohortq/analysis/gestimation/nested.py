"""What the two structural nested models have in common: their keys, and the exposure model."""

import json
from collections.abc import Collection
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.sample import FollowUpOptions, Sampler
from cohortq.analysis.times import Times
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import as_periods, period_layout, require_whole_histories
from cohortq.engine.strategies import Setting
from cohortq.errors import InputError, located
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition, number
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.parser import parse
from cohortq.language.present import reads_present
from cohortq.language.tree import Name
from cohortq.models.design import Design
from cohortq.models.regression import Family
from cohortq.spec.schema import Section


class ExposureOptions(Section):
    name: str
    model: str
    where: str | None = None
    type: Literal["binary", "continuous"] | None = None


class NestedOptions(FollowUpOptions):
    event: str
    exposure: ExposureOptions
    follow_up_end: Setting | None = None
    psi_range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    modifiers: str | None = None
    always: float = 1.0
    reference: Literal["natural", "never", "always"] = "natural"
    times: Times | None = None

    @model_validator(mode="after")
    def _suitable(self) -> Self:
        if self.truncate or any(not w.censoring or w.numerator or w.truncate for w in self.weights):
            raise ValueError(
                "here `weights` takes `censoring` entries only, with no `numerator` and no `truncate`."
            )
        if self.psi_range and self.psi_range[0] >= self.psi_range[1]:
            raise ValueError("`psi_range` must be two rising numbers.")
        return self


class Nested(Method):
    honours = ("sampling_weight", "cluster")
    ratios: Collection[str] = ("hr",)

    def __init__(self, options: NestedOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        cohort.require_follow_up()
        self.nested = options
        exposure = options.exposure
        self._layout = period_layout(cohort.layout)
        scope = self._layout.scope
        with located("event"):
            scope.require_number(options.event)
        with located("exposure.name"):
            scope.require_number(exposure.name)
        with located("where"):
            where = condition(options.where, scope)
        with located("exposure.where"):
            self.exposable = condition(exposure.where, scope)
        with located("follow_up_end"):
            self.end = (
                None if options.follow_up_end is None else number(parse(str(options.follow_up_end)), scope)
            )
        with located("exposure.model"):
            formula = compile_formula(exposure.model, scope, context.terms)
            trees = [factor.tree for factor in formula.factors]
            if not formula.intercept or Name(exposure.name) in trees:
                raise InputError(f"this must have an intercept, and '{exposure.name}' only through its past.")
        modifiers = self._modifier_formula(cohort.layout)
        trees += [factor.tree for factor in modifiers.factors] if modifiers else []
        self._require_whole_periods(cohort, looks_back=any(map(self._layout.histories, trees)))
        self.spell_exit = cohort.layout.exit

        periods = self.periods(cohort)
        self.sampler = Sampler(options, Outcomes((options.event,)), periods, context.terms, where, [])
        followed = self.sampler.sample(periods).followed
        rows = followed[self._exposable(periods, followed)]
        known = followed[~np.isnan(periods[exposure.name][followed])]
        self.decided_once = constant_within(
            periods[exposure.name][known], group_starts(periods.person[known])
        )
        with located("exposure.model"):
            self.design = Design(formula, periods, rows)
        self.family = _family(exposure, periods[exposure.name][rows])
        with located("modifiers"):
            self.modifiers = None if modifiers is None else Design(modifiers, periods, followed)
        self.modifiers_are_fixed = modifiers is None or _is_fixed(modifiers, periods, followed)
        if options.reference == "always" and not self.modifiers_are_fixed:
            raise InputError(
                "reference: with `modifiers` that change, there is no risk under 'always'. Choose another."
            )

    def _modifier_formula(self, layout: Layout) -> Formula | None:
        if self.nested.modifiers is None:
            return None
        name = self.nested.exposure.name
        with located("modifiers"):
            formula = compile_formula(self.nested.modifiers, self._layout.scope, self.context.terms)
            if not formula.intercept or not formula.terms:
                raise InputError('this must name covariates, and keep its intercept, as in "sex".')
            if any(reads_present(factor.tree, name, layout.definitions) for factor in formula.factors):
                raise InputError(
                    f"each of these is multiplied by '{name}' already. Name the covariates alone."
                )
        return formula

    def estimand_of_risks(self, cohort: Cohort, method: str = "") -> Estimand:
        """Under staggered entry its time is not the generator's, so its risks have no truth."""
        options = self.nested
        periods = self.periods(cohort)
        rows = self.sampler.sample(periods).followed
        if np.ptp(periods.intervals[0][rows[np.diff(periods.person[rows], prepend=-1) > 0]]):
            return Estimand(method=method)
        name = options.exposure.name
        strategies = json.dumps({"never": {name: 0}, "always": {name: options.always}})
        return Estimand((options.event,), options.reference, strategies, method)

    def _require_whole_periods(self, cohort: Cohort, *, looks_back: bool) -> None:
        if cohort.layout.time is None and looks_back:
            require_whole_histories(cohort, cohort.at_risk)
        if self.nested.complete_cases:
            raise InputError(
                "complete_cases: a history cannot skip rows. Censor people at their first gap, with `weights`."
            )
        entry = cohort.intervals[0][cohort.at_risk]
        mend = "Derive the times from each person's entry, or give one row per period."
        cohort.refuse(
            cohort.at_risk[np.abs(entry - np.rint(entry)) > 1e-9], "a spell begins within a period", mend
        )

    def periods(self, cohort: Cohort) -> Cohort:
        endings = [self.nested.event, *(entry.censoring or "" for entry in self.nested.weights)]
        if cohort.layout.time is not None:
            return cohort
        return cohort.shared(("periods", self), lambda: as_periods(cohort, self._layout, endings))

    def doubts(self) -> list[Note]:
        terms = [factor.tree for factor in self.design.formula.factors]
        modifiers = [factor.tree for factor in self.modifiers.formula.factors] if self.modifiers else []
        notes = self.sampler.doubts(self.periods(self._cohort), [*terms, *modifiers])
        stored = self._cohort.layout.stored
        modelled = {name for tree in terms for name in stored(tree)}
        if left_out := [name for tree in modifiers for name in stored(tree) if name not in modelled]:
            notes.append(
                warning(
                    f"`modifiers` has '{left_out[0]}', and exposure.model lacks it. If exposure depends on it, that "
                    "biases psi. Add it there."
                )
            )
        if not self.modifiers_are_fixed:
            notes.append(
                information(
                    "`modifiers` change over time, and their course under 'always' is unknown: it has no risk."
                )
            )
        return notes

    def modelled(self, cohort: Cohort, followed: Ints) -> Ints:
        """The positions on which exposure is decided. One that never changes is decided once."""
        positions = self._exposable(cohort, followed)
        if self.decided_once:
            return positions[group_starts(cohort.person[followed[positions]])[:-1]]
        return positions

    def _exposable(self, cohort: Cohort, followed: Ints) -> Ints:
        if not len(positions := np.flatnonzero(cohort.holds(self.exposable, followed, "exposure.where"))):
            raise InputError("exposure.where: this holds on no row. Widen it.")
        return positions


def _is_fixed(formula: Formula, cohort: Cohort, rows: Ints) -> bool:
    starts = group_starts(cohort.person[rows])
    return all(constant_within(evaluate(factor.tree, cohort)[rows], starts) for factor in formula.factors)


def _family(exposure: ExposureOptions, values: Floats) -> Family:
    binary = np.isin(values, (0, 1)).all()
    if exposure.type == "binary" and not binary:
        raise InputError(
            f"exposure.type: '{exposure.name}' is not 0 or 1. Remove this key, or derive such a column."
        )
    return "logistic" if binary and exposure.type != "continuous" else "normal"
