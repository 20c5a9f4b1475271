"""What both structural models need: whole histories, the exposure model, and weights to the end of follow-up."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Context, Explanation, Method
from cohortq.analysis.exposure_past import never_stopped, persistent_residuals
from cohortq.analysis.gestimation.end_doubts import end_set_by_outcome, exposure_follows_end
from cohortq.analysis.sample import FollowUpOptions, Sampler
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.data.periods import as_periods, period_layout, require_whole_histories
from cohortq.engine.strategies import Setting
from cohortq.errors import EstimationError, InputError, located
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition, number
from cohortq.language.formula import compile_formula
from cohortq.language.parser import parse
from cohortq.language.tree import Name
from cohortq.models.design import Design
from cohortq.models.regression import Family, Fit, Regression
from cohortq.spec.schema import Section

_MODEL = "exposure.model"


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

    @model_validator(mode="after")
    def _suitable(self) -> Self:
        if self.truncate or any(w.exposure or w.numerator or w.truncate for w in self.weights):
            raise ValueError(
                "here `weights` takes `censoring` entries only, with no `numerator` and no `truncate`."
            )
        if self.psi_range and self.psi_range[0] >= self.psi_range[1]:
            raise ValueError("`psi_range` must be two rising numbers.")
        return self


class Nested(Method):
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
        if cohort.layout.time is None and any(map(self._layout.histories, trees)):
            require_whole_histories(cohort, cohort.at_risk)
        if options.complete_cases:
            raise InputError(
                "complete_cases: a history cannot skip rows. Censor people at their first gap, with `weights`."
            )
        self.spell_exit = cohort.layout.exit
        entry = cohort.intervals[0][cohort.at_risk]
        mend = "Derive the times from each person's entry, or give one row per period."
        cohort.refuse(
            cohort.at_risk[np.abs(entry - np.rint(entry)) > 1e-9], "a spell begins within a period", mend
        )
        periods = self.periods(cohort)
        self.sampler = Sampler(options, [options.event], periods, context.terms, where, [])
        followed = self.sampler.sample(periods).followed
        rows = followed[self._exposable(periods, followed)]
        known = followed[~np.isnan(periods[exposure.name][followed])]
        self.decided_once = constant_within(
            periods[exposure.name][known], group_starts(periods.person[known])
        )
        with located("exposure.model"):
            self.design = Design(formula, periods, rows)
        binary = np.isin(periods[exposure.name][rows], (0, 1)).all()
        if exposure.type == "binary" and not binary:
            raise InputError(
                f"exposure.type: '{exposure.name}' is not 0 or 1. Remove this key, or derive such a column."
            )
        self.family: Family = "logistic" if binary and exposure.type != "continuous" else "normal"

    def periods(self, cohort: Cohort) -> Cohort:
        endings = [self.nested.event, *(entry.censoring or "" for entry in self.nested.weights)]
        return cohort if cohort.layout.time is not None else as_periods(cohort, self._layout, endings)

    def doubts(self) -> list[Note]:
        terms = [factor.tree for factor in self.design.formula.factors]
        return self.sampler.doubts(self.periods(self._cohort), terms)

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


class Histories:
    """Each person's rows from entry, with nothing skipped, to the event, to censoring or to their own end."""

    def __init__(self, method: Nested, cohort: Cohort, *, whole_periods: bool = False) -> None:
        """With `whole_periods`, a last period that the end of follow-up cuts short is left out, for everybody."""
        options = method.nested
        self.weighting = Weighting(method.sampler, cohort)
        sample = self.weighting.sample
        self._kept = sample.uncensored(0)
        rows = sample.followed[self._kept]
        time = cohort.intervals[0][rows]
        exits = (
            time + 1 if method.spell_exit is None else np.minimum(time + 1, cohort[method.spell_exit][rows])
        )
        ends = np.full(len(rows), exits.max())
        if method.end is not None:
            ends = cohort.known(method.end, rows, "follow_up_end", "for everybody, the dead too")
            changed = (np.diff(cohort.person[rows], prepend=-1) == 0) & (np.diff(ends, prepend=0) != 0)
            cohort.refuse(
                rows[changed], "follow_up_end changes within a person", "It must be known at entry."
            )
            cohort.refuse(
                rows[time >= ends],
                "follow-up goes on after follow_up_end",
                "Leave those rows out with `where`.",
            )
        if whole_periods:
            ends = np.floor(ends + 1e-9)
            self._kept, rows, time, exits, ends = (
                x[time < ends] for x in (self._kept, rows, time, exits, ends)
            )
            if not len(rows):
                raise InputError("follow_up_end: nobody is followed for a whole period. Use shorter periods.")

        self.rows = rows
        self.person = cohort.person[rows]
        self.starts = starts = group_starts(self.person)
        first = starts[:-1]
        last = starts[1:] - 1
        self.owner = np.repeat(np.arange(len(first)), np.diff(starts))
        self.entry = time[first]
        self.exit = time[last] + 1
        self.end = ends[first]
        mend = "The whole history of exposure counts: put conditions on rows in `exposure.where`."
        cohort.refuse(
            rows[first[self.exit - self.entry != np.diff(starts)]], "periods are skipped after entry", mend
        )

        censored = ~sample.staying[self._kept][last]
        ending = cohort[options.event][rows[last]]
        self.case = (ending == 1) & ~censored
        if not self.case.any():
            raise EstimationError(f"there are no events: '{options.event}' is never 1 in the rows used.")
        early = ~self.case & ~censored & ((exits[last] < self.end - 1e-9) | np.isnan(ending))
        mend = "Give each person's own `follow_up_end`, or add a `censoring` entry to `weights` for those who leave."
        cohort.refuse(
            rows[last[early]], "follow-up stops before its end, with no event and no censoring,", mend
        )

        self.modelled = method.modelled(cohort, rows)
        needed = self.case[self.owner]
        needed[self.modelled] = True
        cohort.known(
            Name(options.exposure.name), rows[needed], options.exposure.name, "or censor them before that"
        )
        self.exposure = cohort[options.exposure.name][rows]
        self.exposure[np.isnan(self.exposure)] = self.exposure[needed][
            0
        ]  # where it enters nothing but the range
        if np.ptp(self.exposure[self.modelled]) == 0:
            raise EstimationError(
                f"'{options.exposure.name}' never varies where it is modelled, so it has no effect to estimate."
            )
        with located("exposure.model"):
            self.x = method.design.matrix(cohort, rows[self.modelled])
        self._method = method
        self.terms = method.design.terms
        self.span = (
            self.end - self.entry
        )  # K, on which the unexposed outcomes depend, and so exposure must not
        if np.ptp(self.span) > 0:
            self.x = np.vstack([self.x, self.span[self.owner[self.modelled]]])
            self.terms = [*self.terms, "K"]

    @cached_property
    def unit(self) -> float:
        """A typical exposure, which sets the scale of psi."""
        return float(np.sqrt(np.mean(self.exposure[self.exposure != 0] ** 2)))

    def weights(self, counts: Floats | None) -> tuple[Floats, Floats]:
        """For each row, the censoring weights from entry up to it, and from it on to the person's last row."""
        so_far = self.weighting.along(counts)[self._kept]
        before = np.append(1.0, so_far[:-1])
        before[self.starts[:-1]] = 1.0
        return so_far, so_far[self.starts[1:] - 1][self.owner] / before

    def regression(self) -> Regression:
        y = self.exposure[self.modelled]
        return Regression(self._method.family, self.x.copy(), y, self.person[self.modelled], intercept=True)

    def explain(self, regression: Regression, fit: Fit, weight: Floats) -> Explanation:
        notes, of_weights, _ = self.weighting.explain()
        errors = bool((weight == 1).all())
        table = coefficient_table(
            _MODEL, self.terms, regression, fit, weight, errors=errors, design=self._method.design
        )
        notes += [*fit_notes(_MODEL, self.terms, fit), *self._of_decisions(regression.mean(fit), weight > 0)]
        notes += end_set_by_outcome(self.span, self.exit - self.entry, self.case)
        residual = weight * (self.exposure[self.modelled] - regression.mean(fit))
        notes += exposure_follows_end(
            self._method.nested.exposure.name, residual, self.owner[self.modelled], self.span
        )
        return Explanation(notes, of_weights + table)

    def _of_decisions(self, mean: Floats, fitted: Flags) -> list[Note]:
        name = self._method.nested.exposure.name
        if self._method.decided_once:
            return [information(f"'{name}' never changes within a person, so {_MODEL} has one row a person.")]
        rows = self.exposure[self.modelled][fitted], mean[fitted], self.person[self.modelled][fitted]
        stopped = []
        if self._method.family == "logistic":
            stopped = never_stopped(name, _MODEL, *rows, f'Give it where = "lag({name}) == 0".')
        return stopped or persistent_residuals(name, _MODEL, *rows)
