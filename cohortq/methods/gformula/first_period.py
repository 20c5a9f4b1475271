"""Which variables keep their observed value in a pseudo-person's first period, and which are drawn.

A variable whose equation reads one that a strategy has just set cannot be kept, or the effect through it would be
lost. It is drawn under every strategy, so that they stay comparable, and so is whatever reads it in turn.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cohortq.common.arrays import Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.language.present import reads_present
from cohortq.methods.gformula.equations import Equation
from cohortq.models.regression import Regression

_CHI_SQUARED = 25.0  # beyond chance, with room for many variables and levels


@dataclass
class FirstPeriod:
    drawn: set[str] = field(default_factory=set)
    follows: dict[str, str] = field(
        default_factory=dict
    )  # variables that read one which is set or drawn, and which
    unasked: list[str] = field(default_factory=list)  # drawn for that reason alone

    @classmethod
    def settle(
        cls, variables: Sequence[Equation], layout: Layout, set_by_rules: Collection[str], default: str
    ) -> "FirstPeriod":
        first = cls()
        altered = list(set_by_rules)
        for equation in variables:
            name = equation.name
            if cause := _first_read(equation, altered, layout):
                first.follows[name] = cause
            asked = equation.options.first_period
            if (asked or default) == "simulated":
                first.drawn.add(name)
            elif cause and asked is None and equation.kind is not None:
                first.drawn.add(name)
                first.unasked.append(name)
            if name in first.drawn or (cause and _moves_by_definition(equation)):
                altered.append(name)
        return first

    def notes(self, variables: Sequence[Equation], set_by_rules: Collection[str]) -> Iterator[Note]:
        for name in self.unasked:
            yield information(
                f"'{name}' depends on '{self.follows[name]}' within a period, so it is drawn in the first period too, "
                "and its model is fitted on those rows as well. If its first value was measured before that of "
                f"'{self.follows[name]}', give it first_period = \"observed\"."
            )
        for equation in variables:
            cause = self.follows.get(equation.name)
            if cause in set_by_rules and equation.kind is not None and equation.name not in self.drawn:
                yield warning(
                    f"'{equation.name}' keeps its observed value in the first period, so any effect that "
                    f"'{cause}' has through it there is left out."
                )

    def reason(self, name: str) -> str:
        """For an error in the model of a variable that is drawn unasked."""
        return (
            f"This model is fitted on first rows too, because it reads '{self.follows[name]}'. Make its terms known "
            'there, as with lag(x, fill=1), or give it first_period = "observed".'
        )


def _first_read(equation: Equation, names: Iterable[str], layout: Layout) -> str | None:
    for name in names:
        if name != equation.name and any(
            reads_present(tree, name, layout.definitions) for tree in equation.trees
        ):
            return name
    return None


def _moves_by_definition(equation: Equation) -> bool:
    return equation.kind is None or equation.where is not None


def misfit_on_first_rows(equation: Equation, candidate: int, cohort: Cohort, rows: Ints) -> Iterator[Note]:
    """A person's first row has no past, so a model written for later rows may be far off there, and bent by them."""
    for part, design in zip(equation.parts(cohort, rows), equation.designs[candidate], strict=True):
        has_no_past = ~cohort.continues[part.rows]
        x = design.matrix(cohort, part.rows)
        ones = np.ones(len(part.rows))
        likelihoods = []
        for columns in (x.copy(), np.vstack([x, has_no_past])):
            model = Regression(
                part.family, columns, part.y, cohort.person[part.rows], intercept=design.intercept
            )
            likelihoods.append(model.log_likelihood(model.fit(ones), ones))
        if 2 * (likelihoods[1] - likelihoods[0]) > _CHI_SQUARED:
            time = cohort.layout.time
            yield warning(
                f"{equation.place} fits people's first rows badly, and is used on them. Let them differ, with terms "
                f"in I({time} == first({time})). Or, if its first value comes before any exposure, give it "
                'first_period = "observed".'
            )
            return
