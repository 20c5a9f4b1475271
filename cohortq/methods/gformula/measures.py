"""Outcomes that are measured once, at one time: the rows that they are fitted on, and their means."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cohortq.analysis.contrasts import mean_contrasts
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL
from cohortq.errors import InputError, counted, located, shown
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.gformula.equations import Equation
from cohortq.methods.gformula.observed import Tallies
from cohortq.results.vocabulary import Key


def measured_rows(equation: Equation, cohort: Cohort, alive: Ints, notes: list[Note]) -> Ints:
    """Of the rows that end with nobody dead or censored, those that end at its time and have its value."""
    ends = cohort.intervals[1][alive]
    due = alive[ends == equation.at]
    with located(equation.place):
        if not len(due):
            raise InputError(
                f"no row ends at {equation.at}. The row with time v ends at v + 1, and these end from "
                f"{shown(ends.min())} to {shown(ends.max())}. Correct `at`."
            )
        missing = cohort.missing(Name(equation.name), due)
        if missing.all():
            raise InputError(
                f"'{equation.name}' is missing on every row that ends at {equation.at}, which have the time "
                f"{shown(ends[ends == equation.at][0] - 1)}. Correct `at`."
            )
    if missing.any():
        notes.append(
            warning(
                f"'{equation.name}' is missing for {counted(missing.sum(), 'person')} of the {len(due):,} followed to "
                f"{equation.at}. They are taken to be like the others with the same covariates."
            )
        )
    return due[~missing]


def among_survivors(measures: Sequence[Equation], causes: Sequence[Equation]) -> Iterator[Note]:
    for equation in measures if causes else ():
        yield warning(
            f"the mean of '{equation.name}' is among those spared by '{causes[0].name}', who differ between "
            "strategies, so its contrast is not an effect in one group of people. For the mean if nobody had that "
            "event, list it in `eliminate`."
        )


def as_observed(equation: Equation, events: Sequence[Equation]) -> Expression:
    """Its column, on the rows without any of the events."""
    tree: Expression = Name(equation.name)
    for event in events:
        tree = Call("where", (Name(event.name), Number(math.nan), tree))
    return tree


@dataclass(frozen=True)
class Measure:
    name: str
    period: int  # that ends at its time
    binary: bool

    def means(self, simulated: Tallies, strategies: Sequence[str], reference: str) -> dict[Key, Floats]:
        """Over all periods, of which only its own has a meaning."""
        with np.errstate(divide="ignore", invalid="ignore"):
            means = {
                name: simulated[name, "measured", self.name] / simulated[name, "alive"] for name in strategies
            }
        return mean_contrasts(means, self.name, reference, binary=self.binary)

    def observed(self, tallies: Tallies) -> tuple[float, float, float]:
        """The mean in the data, the standard deviation, and the number of people."""
        people, total, squares = (
            tallies[name, self.name][self.period] for name in ("rows", "sum", "squares")
        )
        if not people:
            return math.nan, math.nan, 0.0
        mean = total / people
        return mean, math.sqrt(max(squares / people - mean**2, 0)), people

    def parting(self, simulated: Tallies, observed: Tallies, within: str) -> Iterator[Note]:
        mean, sd, people = self.observed(observed)
        natural = self.means(simulated, [NATURAL], NATURAL)[Key("mean", NATURAL, self.name)][self.period]
        if people >= 20 and abs(natural - mean) > sd * max(3 / math.sqrt(people), 0.1):
            yield warning(
                f"the natural course parts from the data{within}: the mean of '{self.name}' is {natural:.3g}, against "
                f"{mean:.3g} observed. Check the models. If people leave, weight the data with `censoring` entries."
            )
