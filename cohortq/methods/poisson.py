"""Log-link regression with the sandwich error, which gives risk ratios for a binary outcome (Zou 2004)."""

from collections.abc import Iterator

from cohortq.analysis.outcome_regression import OutcomeRegression
from cohortq.common.notes import Note, warning

_UNEQUAL = 0.05  # the standard deviation of follow-up, as a share of its mean


class Poisson(OutcomeRegression):
    family = "poisson"
    quantities = ("log_rr", "rr")
    robust = True

    def doubts(self) -> list[Note]:
        return [*super().doubts(), *self._unequal_time()]

    def _unequal_time(self) -> Iterator[Note]:
        """A risk needs the same follow-up for all, except that an event may end it."""
        cohort = self._cohort
        exit = cohort.layout.exit
        if exit is None or any(
            exit in cohort.layout.reads(factor.tree) for factor in self.design.formula.factors
        ):
            return
        rows = self.sampler.sample(cohort).rows
        outcome = cohort[self.options.outcome][rows]
        lengths = (cohort.intervals[1] - cohort.intervals[0])[rows]
        if outcome.max() <= 1 and not outcome.all():
            lengths = lengths[(outcome == 0) | (lengths > lengths[outcome == 0].max())]
        if lengths.std() > _UNEQUAL * lengths.mean():
            yield warning(
                f"follow-up runs from {lengths.min():.3g} to {lengths.max():.3g}, and this method ignores "
                "person-time. So its ratios are neither of risks nor of rates. Use `cox`, or one row per period."
            )
