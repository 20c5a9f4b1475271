"""Whole histories of exposure for g-estimation, with weights to the end of follow-up."""

from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Explanation
from cohortq.analysis.exposure_past import never_stopped, persistent_residuals
from cohortq.analysis.gestimation.blip import Blip
from cohortq.analysis.gestimation.end_doubts import end_set_by_outcome, exposure_follows_end
from cohortq.analysis.gestimation.nested import Nested
from cohortq.analysis.sample import Sample
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, located
from cohortq.kernels.matrix import group_starts
from cohortq.language.tree import Expression, Name
from cohortq.models.regression import Fit, Regression

_MODEL = "exposure.model"


class Histories:
    """Each person's rows from entry, with nothing skipped, to the event, to censoring or to their own end."""

    def __init__(self, method: Nested, cohort: Cohort, *, whole_periods: bool = False) -> None:
        """With `whole_periods`, a last period that the end of follow-up cuts short is left out, for everybody."""
        self._method = method
        self.weighting = Weighting(method.sampler, cohort)
        sample = self.weighting.sample
        self._kept, exits, ends = _followed(method, cohort, sample, whole_periods=whole_periods)
        self.rows = sample.followed[self._kept]
        self.person = cohort.person[self.rows]
        self.starts = group_starts(self.person)
        first = self.starts[:-1]
        last = self.starts[1:] - 1
        self.owner = np.repeat(np.arange(len(first)), np.diff(self.starts))
        self.entry = cohort.intervals[0][self.rows[first]]
        self.exit = cohort.intervals[0][self.rows[last]] + 1
        self.end = ends[first]
        self.span = self.end - self.entry  # K
        cohort.refuse(
            self.rows[first[self.exit - self.entry != np.diff(self.starts)]],
            "periods are skipped after entry",
            "The whole history of exposure counts: put conditions on rows in `exposure.where`.",
        )
        self.case = self._cases(cohort, censored=~sample.staying[self._kept][last], exit=exits[last])
        self.modelled = method.modelled(cohort, self.rows)
        self.exposure = self._known_exposure(cohort)
        self.x, self.terms = self._exposure_model(cohort)
        self.sampling = cohort.sampling_weights(self.rows)
        self.cluster = cohort.units(self.rows[first]) if cohort.layout.cluster else None  # each person's
        self.blip = Blip(method.modifiers, cohort, self.rows)

    def _exposure_model(self, cohort: Cohort) -> tuple[Floats, list[str]]:
        """Its columns and their names. The unexposed outcomes depend on K, and so exposure must not."""
        design = self._method.design
        with located("exposure.model"):
            x = design.matrix(cohort, self.rows[self.modelled])
        if np.ptp(self.span) == 0:
            return x, design.terms
        return np.vstack([x, self.span[self.owner[self.modelled]]]), [*design.terms, "K"]

    def _cases(self, cohort: Cohort, censored: Flags, exit: Floats) -> Flags:
        """Who has the event. Everybody else must be `censored`, or reach their end of follow-up."""
        event = self._method.nested.event
        last_rows = self.rows[self.starts[1:] - 1]
        ending = cohort[event][last_rows]
        case = (ending == 1) & ~censored
        if not case.any():
            raise EstimationError(f"there are no events: '{event}' is never 1 in the rows used.")
        early = ~case & ~censored & ((exit < self.end - 1e-9) | np.isnan(ending))
        mend = "Give each person's own `follow_up_end`, or add a `censoring` entry to `weights` for those who leave."
        cohort.refuse(
            last_rows[early], "follow-up stops before its end, with no event and no censoring,", mend
        )
        return case

    def _known_exposure(self, cohort: Cohort) -> Floats:
        name = self._method.nested.exposure.name
        needed = self.case[self.owner]
        needed[self.modelled] = True
        cohort.known(Name(name), self.rows[needed], name, "or censor them before that")
        exposure = cohort[name][self.rows]
        # Where it is not needed it enters nothing but the range, so any known value will do.
        exposure[np.isnan(exposure)] = exposure[needed][0]
        if np.ptp(exposure[self.modelled]) == 0:
            raise EstimationError(
                f"'{name}' never varies where it is modelled, so it has no effect to estimate."
            )
        return exposure

    @property
    def origin(self) -> float:
        """Of the times reported. It is 0 where people enter at different times, and time then runs from entry."""
        return 0.0 if np.ptp(self.entry) else float(self.entry[0])

    def weight_of_rows(self, counts: Floats | None) -> Floats:
        """Each row's sampling weight, times how often its person is drawn."""
        return self.sampling if counts is None else self.sampling * counts[self.person]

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
        errors = bool((weight == 1).all()) and self.cluster is None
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


def _followed(
    method: Nested, cohort: Cohort, sample: Sample, *, whole_periods: bool
) -> tuple[Ints, Floats, Floats]:
    """The positions among the sample's followed rows that count, with each one's exit and `follow_up_end`."""
    kept = sample.uncensored(0)
    rows = sample.followed[kept]
    time = cohort.intervals[0][rows]
    exits = time + 1 if method.spell_exit is None else np.minimum(time + 1, cohort[method.spell_exit][rows])
    ends = np.full(len(rows), exits.max()) if method.end is None else _ends(method.end, cohort, rows)
    if not whole_periods:
        return kept, exits, ends
    ends = np.floor(ends + 1e-9)
    within = time < ends
    if not within.any():
        raise InputError("follow_up_end: nobody is followed for a whole period. Use shorter periods.")
    return kept[within], exits[within], ends[within]


def _ends(end: Expression, cohort: Cohort, rows: Ints) -> Floats:
    """`follow_up_end` on each row."""
    ends = cohort.known(end, rows, "follow_up_end", "for everybody, the dead too")
    changed = (np.diff(cohort.person[rows], prepend=-1) == 0) & (np.diff(ends, prepend=0) != 0)
    cohort.refuse(rows[changed], "follow_up_end changes within a person", "It must be known at entry.")
    after_end = cohort.intervals[0][rows] >= ends
    cohort.refuse(
        rows[after_end], "follow-up goes on after follow_up_end", "Leave those rows out with `where`."
    )
    return ends
