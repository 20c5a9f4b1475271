"""What a reader must know before trusting a sequential regression."""

from collections.abc import Iterator

import numpy as np

from cohortq.analysis.sequential.fitting import PeriodModels
from cohortq.analysis.sequential.followers import Following
from cohortq.analysis.sequential.options import SequentialOptions
from cohortq.analysis.sequential.regimes import SetRows
from cohortq.analysis.sequential.steps import Course, Step
from cohortq.analysis.strategies.support import Support, changes_nobody
from cohortq.common.arrays import Flags, Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import counted, shown

NO_RISK = 1e-9
_LEAST_FOR_A_TERM = 3  # events, or people where the outcome is not 0 or 1
_FEW_FOLLOWERS = 30
_MOST_LEVELS = 10
_OFTEN_BOUNDED = 0.01


def _by(course: Course, period: int) -> str:
    time = course.time_of(period)
    return "" if time is None else f" by {shown(time)}"


def unexplained_censoring(course: Course, options: SequentialOptions) -> Iterator[Note]:
    if stopping := sum(np.count_nonzero(step.staying & ~step.known) for step in course.steps if step.between):
        yield information(
            f"the rows of {counted(stopping, 'person')} stop early with no event. They are censored after their last "
            "period, and taken to be like the others with the same terms of `model`."
        )
    periods = {step.period: step for step in course.steps if not step.between}
    for last in (horizon.steps[-1] for horizon in course.horizons):
        if missing := np.count_nonzero(periods[last.period].known & ~last.known):
            yield warning(
                f"'{options.outcome}' is missing for {counted(missing, 'person')} still followed"
                f"{_by(course, last.period)}. They are taken to be like the others with the same terms of `model`."
            )


def few_events(course: Course, models: PeriodModels, options: SequentialOptions) -> Iterator[Note]:
    """Each period has a fit of its own, and that of the last sees only its own events."""
    thin = []
    for horizon in course.horizons:
        last = horizon.steps[-1]
        response = horizon.response(last, None)[last.known]
        is_binary = np.isin(response, (0, 1)).all()
        size = min(response.sum(), (1 - response).sum()) if is_binary else len(response)
        terms = np.count_nonzero(models.periods[last.period].spread)
        if size < _LEAST_FOR_A_TERM * terms:
            thin.append((horizon.time, counted(size, "event" if is_binary else "person"), terms))
    if thin:
        time, size, terms = thin[0]
        which = "the model" if time is None else f"the period that ends at {shown(time)}"
        others = f" So it is at {counted(len(thin) - 1, 'later time')}." if thin[1:] else ""
        yield warning(
            f"{which} has {size} for {counted(terms, 'coefficient')}, which is too few: its estimates are "
            f"unstable, and their intervals too narrow.{others} Simplify `model`, or use longer periods."
        )


def of_rules(set_rows: SetRows, cohort: Cohort, course: Course) -> Iterator[Note]:
    name = set_rows.regime.name
    positions = np.concatenate(course.by_period)
    pairs = {
        variable: (cohort[variable][course.rows[positions]], values[positions])
        for variable, values in set_rows.values.items()
    }
    if pairs and all(np.array_equal(observed, values) for observed, values in pairs.values()):
        yield changes_nobody(name)
    for variable, (observed, values) in pairs.items():
        support = Support.of(observed)
        lacking = support.lacks(values).mean()
        if lacking > (
            0.01 if set_rows.regime.reads_own_value(variable) else 0
        ):  # any shift passes the last value
            yield support.warning(name, variable, float(lacking))
        is_continuous = set_rows.regime.reads_own_value(variable) and len(np.unique(observed)) > _MOST_LEVELS
        if (
            is_continuous
            and (carried := (set_rows.shifts_again(variable)[positions] & (observed != 0)).mean()) > 0.1
        ):
            yield warning(
                f"'{variable}' keeps its last value on {carried:.0%} of the rows, as between visits. Strategy '{name}' "
                "moves it there again, so its shifts add up. Let the rule act only where it can change."
            )


def stranded(
    name: str, variable: str, departs: Flags, products: dict[Step, Floats], people: int
) -> Iterator[Note]:
    """`departs` are the rows on which the rule asks for another value, and no entry of `weights` applies."""
    followed_so_far = np.ones(people, dtype=bool)
    count = 0
    for step, product in products.items():
        if not step.between:
            count += int(np.sum(departs[step.positions] & followed_so_far[step.person] & step.known))
        followed_so_far[step.person] = product > 0
    if count:
        yield warning(
            f"'{name}' asks for another '{variable}' on rows that `weights` does not model, where "
            f"{counted(count, 'person')} stop following and nobody stands for them. The estimate then rests on the "
            "form of `model` alone, and its interval is too narrow. Write a rule that can be followed there."
        )


def of_followers(name: str, following: Following, course: Course, *, weighted: bool) -> Iterator[Note]:
    reported = [horizon.steps[-1].period for horizon in course.horizons]
    if thin := [period for period in reported if following.effective[period] < _FEW_FOLLOWERS]:
        people = counted(following.people[thin[0]], "person")
        worth = f", who count as {following.effective[thin[0]]:.0f}" if weighted else ""
        effect = "its interval is often too narrow" if weighted else "it rests on the form of `model`"
        yield warning(
            f"strategy '{name}' is followed{_by(course, thin[0])} by only {people}{worth}. From there {effect}."
        )
    if following.bounded is not None and following.bounded.any():
        period = int(following.bounded.argmax())
        level = warning if following.bounded[period] > _OFTEN_BOUNDED else information
        yield level(
            f"`bound` cuts the weights of {100 * following.bounded[period]:.2g}% of those who follow '{name}'"
            f"{_by(course, period)}. For people like them, the weights cannot mend a wrong `model`. "
            "Compare with a lower bound."
        )


def of_risks(name: str, risks: Floats, course: Course) -> Iterator[Note]:
    times = [shown(horizon.time or 0.0) for horizon in course.horizons]
    if len(falls := np.flatnonzero(np.diff(risks) < -NO_RISK)):
        k = falls[0]
        yield warning(
            f"the risk under '{name}' falls from {risks[k]:.4g} at {times[k]} to {risks[k + 1]:.4g} at {times[k + 1]}. "
            "Each time is estimated apart, so that is noise, and shows that its data are thin."
        )
    if len(outside := np.flatnonzero((risks < 0) | (risks > 1))):
        yield warning(
            f"the risk under '{name}' is {risks[outside[0]]:.4g} at {times[outside[0]]}, which no risk can be. "
            "Some weights are too large for this method: use `ltmle`."
        )
