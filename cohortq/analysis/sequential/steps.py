"""The rows of each period, with the response that is known on them."""

from dataclasses import dataclass, replace

import numpy as np

from cohortq.analysis.sample import Sample
from cohortq.analysis.sequential.options import SequentialOptions
from cohortq.analysis.times import reported_periods
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members
from cohortq.errors import InputError, located, shown
from cohortq.kernels.history import after_first
from cohortq.language.tree import Name


@dataclass(frozen=True, eq=False)
class Step:
    """One regression of the recursion. Its arrays are over the rows of its period.

    Where some people's rows just stop, a further step comes `between` their last period and the next. In it they are
    censored, so the period that they were seen to survive still counts.
    """

    period: int
    positions: Ints  # among the sample's `followed`
    person: Ints
    staying: Flags  # reaches this step, and is censored by no entry of `weights`
    known: Flags  # of those, has a response
    ended: Floats  # the response where follow-up ends with one, and otherwise missing
    between: bool = False


@dataclass(frozen=True, eq=False)
class Horizon:
    """The steps from period 0 to one reported time."""

    time: float | None
    steps: list[Step]
    final: Floats  # the last step's response, where follow-up goes on
    low: float = 0.0  # responses are scaled from this to 0,
    width: float = 1.0  # and from low + width to 1

    def response(self, step: Step, passed_back: Floats | None) -> Floats:
        """`passed_back` is by person, from the next step. A row whose response is unknown has 0."""
        onward = (self.final - self.low) / self.width if passed_back is None else passed_back[step.person]
        response = np.where(np.isnan(step.ended), onward, (step.ended - self.low) / self.width)
        return np.where(step.known, response, 0.0)


class Course:
    """Everybody's follow-up, period by period, as far as the last time that is reported."""

    def __init__(
        self, options: SequentialOptions, cohort: Cohort, sample: Sample, *, whole_curve: bool
    ) -> None:
        """Without `times`, it reports the `whole_curve`, or else the last time."""
        self._options = options
        self._cohort = cohort
        self._sample = sample
        self.rows = sample.followed
        self._person = cohort.person[self.rows]
        reached = np.flatnonzero(~after_first(~sample.staying, self._person))
        self.origin, period = self._periods(self.rows[reached])
        self.by_period = [reached[positions] for positions in members(period)]
        reported = reported_periods(options.times, self.origin or 0.0, len(self.by_period))
        reported = reported if whole_curve or options.times else reported[-1:]
        del self.by_period[reported[-1] + 1 :]
        self.people = self._person[self.by_period[0]]
        self.steps = self._steps()
        self.horizons = [self._horizon(period) for period in reported.tolist()]

    def _periods(self, rows: Ints) -> tuple[float | None, Ints]:
        """The time at which everybody starts, and each row's period since then."""
        cohort = self._cohort
        if cohort.layout.time is None:
            return None, np.zeros(len(rows), np.int64)
        time = cohort[cohort.layout.time][rows]
        is_first = np.diff(cohort.person[rows], prepend=-1) != 0
        origin = float(time.min())
        cohort.refuse(
            rows[is_first & (time > origin)],
            f"this method needs everybody to start in the same period, but some start after {shown(origin)},",
            "Count time from each person's entry: derive a time such as age - entry_age and name it in [data], or set "
            'scale = "entry" in [data.jobs]. Then put the age or the year of entry in the models.',
        )
        cohort.refuse(
            rows[~is_first & (np.diff(time, prepend=0.0) != 1)],
            "this method needs every period of a person, but follow-up resumes after a gap",
            "End each person's rows at their first gap.",
        )
        return origin, (time - origin).astype(np.int64)

    def time_of(self, period: int) -> float | None:
        """Its end."""
        return None if self.origin is None else self.origin + period + 1

    def _steps(self) -> list[Step]:
        has_response = np.zeros(len(self.rows), dtype=bool)
        has_response[self._sample.used] = True
        ended = np.full(len(self.rows), np.nan)
        for name, response in reversed(self._options.endings.items()):
            ended[self._cohort[name][self.rows] == 1] = response
        steps = []
        for period, positions in enumerate(self.by_period):
            staying = self._sample.staying[positions]
            step = Step(
                period, positions, self._person[positions], staying, has_response[positions], ended[positions]
            )
            steps.append(step)
            if period + 1 < len(self.by_period):
                steps += self._between(step, self._person[self.by_period[period + 1]])
        return steps

    def _between(self, step: Step, next_people: Ints) -> list[Step]:
        alive = step.known & np.isnan(step.ended)
        goes_on = np.isin(step.person, next_people, kind="table")
        if np.array_equal(alive, goes_on):
            return []
        if self._options.outcome:
            self._cohort.refuse(
                self.rows[step.positions[alive & ~goes_on]],
                f"outcome: follow-up ends before '{self._options.outcome}' is measured, with no reason given,",
                "Give each way of ending early a `censoring` entry in `weights`, or a value in `if_ended`.",
            )
        never_ends = np.full(len(alive), np.nan)
        return [replace(step, staying=alive, known=goes_on, ended=never_ends, between=True)]

    def _horizon(self, period: int) -> Horizon:
        *earlier, last = [step for step in self.steps if step.period + step.between <= period]
        outcome = self._options.outcome
        if outcome is None:
            return Horizon(self.time_of(period), [*earlier, last], np.zeros(len(last.person)))
        rows = self.rows[last.positions]
        is_due = last.known & np.isnan(last.ended)
        with located("outcome"):
            self._cohort.refuse_codes(Name(outcome), rows[is_due])
            measured = self._cohort[outcome][rows]
            self._cohort.refuse(rows[is_due & np.isinf(measured)], f"'{outcome}' is infinite", "Correct it.")
            if np.isnan(measured[is_due]).all():
                when = "" if self.origin is None else f" that ends at {shown(self.origin + period + 1)}"
                raise InputError(f"'{outcome}' is missing on every uncensored row{when}. Check `times`.")
        last = replace(last, known=last.known & ~(is_due & np.isnan(measured)))
        responses = np.concatenate([measured[is_due], *(step.ended[step.known] for step in (*earlier, last))])
        low = float(np.nanmin(responses))
        width = float(np.nanmax(responses)) - low
        return Horizon(self.time_of(period), [*earlier, last], measured, low, width or 1.0)
