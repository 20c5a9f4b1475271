"""Steps 1 and 2 of the g-formula: fitting an equation in each cohort, and handing the loop its parameters."""

import hashlib
import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Explanation
from cohortq.analysis.exposure_past import never_stopped
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import EstimationError, located
from cohortq.kernels.matrix import Matrix
from cohortq.methods.gformula.equations import Equation, Part
from cohortq.models.design import Design
from cohortq.models.regression import Fit, Regression
from cohortq.models.truncated import TruncatedRegression
from cohortq.results.vocabulary import Coefficient, Key

_BYTES_TO_RELEASE = 8 << 20


class _Local:
    """One regression in one cohort. Analyses of a study that have it in common share it, and its fits."""

    def __init__(self, regression: Regression, person: Ints, values: Floats) -> None:
        self.regression = regression
        # Each person's least and greatest value, in rising order: the range of a resample is found from these.
        starts = np.flatnonzero(np.diff(person, prepend=-1))
        ends = np.concatenate([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
        self._ends = np.sort(ends)
        self._owners = np.tile(person[starts], 2)[ends.argsort()]
        self._last: tuple[Floats | None, Floats | None] | None = None

    @cached_property
    def full(self) -> Fit:
        return self.regression.fit(np.ones(self.regression.size))

    def aic(self) -> float:
        free = np.count_nonzero(~self.full.maximum.aliased) + (self.regression.family == "normal")
        return 2 * (int(free) - self.regression.log_likelihood(self.full, np.ones(self.regression.size)))

    def parameters(self, counts: Floats | None) -> Floats | None:
        """What `drawing.Model` reads: coefficients, sigma, the range of the values, and a test for aliasing."""
        if self._last is None or self._last[0] is not counts:
            self._last = counts, self._parameters(counts)
        return self._last[1]

    def _parameters(self, counts: Floats | None) -> Floats | None:
        fit = self.full
        ends = self._ends
        if counts is not None:
            if not (ends := ends[counts[self._owners] > 0]).size:
                return None
            fit = self.regression.refit(counts, fit)
        beta = self.regression.uncentred(fit.beta)
        return np.concatenate([beta, [fit.sigma, ends[0], ends[-1]], self.regression.alias_test(fit)])


class _Placed(NamedTuple):
    part: int
    cells: Ints
    label: str
    local: _Local


class FittedEquation:
    def __init__(self, equation: Equation, cohort: Cohort, rows: Ints, cell_rows: Ints) -> None:
        """`cell_rows` has a row of each cell of the pseudo-cohort. A cell lies within one level of `by`."""
        self.equation = equation
        self._cohort = cohort
        self._cell_rows = cell_rows
        with located(equation.place):
            self._parts = equation.parts(cohort, rows)
            if equation.is_event:
                self._require_events(self._parts[0])
            self._candidates = [self._prepare(k) for k in range(len(equation.designs))]
        self.work = 1.5 * sum(
            len(part.rows) * len(d.terms) for part, d in zip(self._parts, equation.designs[0], strict=True)
        )

    def _groups(self, rows: Ints) -> list[tuple[Ints, Ints, str]]:
        """For each level of `by`: its positions in `rows`, its cells, and its name."""
        by = self.equation.options.by
        cells = len(self._cell_rows)
        if not by:
            return [(np.arange(len(rows)), np.arange(cells), "")]
        level = stratify(self._cohort, by, np.concatenate([self._cell_rows, rows]))
        return [
            (
                in_group,
                np.flatnonzero(level[:cells] == k),
                f" ({stratum_name(self._cohort, by, rows[in_group[0]])})",
            )
            for k, in_group in enumerate(members(level[cells:]))
            if len(in_group)
        ]

    def _require_events(self, part: Part) -> None:
        for positions, _, label in self._groups(part.rows):
            if not part.y[positions].any():
                mend = "Merge that cohort with another, or remove `by`." if label else "Check the column."
                raise EstimationError(
                    f"there are no events: '{self.equation.name}' is never 1{label}. {mend}"
                )

    def _prepare(self, candidate: int) -> list[_Placed]:
        prepared = []
        equation = self.equation
        for k, (part, design) in enumerate(zip(self._parts, equation.designs[candidate], strict=True)):
            groups = self._groups(part.rows)
            options = equation.options
            model = (
                equation.name,
                equation.kind,
                k,
                design.formula,
                options.lower,
                options.upper,
                *options.by,
            )
            key = (*model, hashlib.sha1(part.rows.data).digest(), tuple(design.trees()))
            local_fits = self._cohort.shared(
                key, partial(self._locals, part, design, [group[0] for group in groups])
            )
            prepared += [
                _Placed(k, cells, label, local)
                for (_, cells, label), local in zip(groups, local_fits, strict=True)
            ]
        return prepared

    def _locals(self, part: Part, design: Design, groups: list[Ints]) -> list[_Local]:
        x = (
            design.by_person(self._cohort, part.rows)
            if len(groups) == 1
            else design.matrix(self._cohort, part.rows)
        )
        local_fits = []
        for positions in groups:
            x_of_group, y = (
                (x, part.y) if isinstance(x, Matrix) else (x.take(positions, axis=1), part.y[positions])
            )
            rows = part.rows[positions]
            person = self._cohort.person[rows]
            regression = self._regression(part, design, x_of_group, y, rows)
            local_fits.append(_Local(regression, person, self._cohort[self.equation.name][rows]))
            if isinstance(x, Matrix) and regression.sums_suffice and x.varying.nbytes > _BYTES_TO_RELEASE:
                regression.release_rows(
                    local_fits[0].full, partial(design.by_person, self._cohort, part.rows)
                )
        return local_fits

    def _regression(
        self, part: Part, design: Design, x: Floats | Matrix, y: Floats, rows: Ints
    ) -> Regression:
        options = self.equation.options
        person = self._cohort.person[rows]
        sampling = self._cohort.sampling_weights_if_any(rows)
        if options.type == "truncated_normal":
            low = -math.inf if options.lower is None else options.lower
            high = math.inf if options.upper is None else options.upper
            return TruncatedRegression(x, y, person, low, high, intercept=design.intercept, sampling=sampling)
        return Regression(
            part.family,
            x,
            y,
            person,
            intercept=design.intercept,
            levels=len(self.equation.levels),
            sampling=sampling,
        )

    @cached_property
    def criteria(self) -> list[float]:
        """Each candidate's AIC on the full data, summed over the cohorts."""
        return (
            [sum(placed.local.aic() for placed in candidate) for candidate in self._candidates]
            if self._candidates[1:]
            else []
        )

    @cached_property
    def chosen(self) -> int:
        return int(np.argmin(self.criteria or [0]))

    def parameters(self, counts: Floats | None) -> list[tuple[int, Ints, Floats]]:
        """For each part and cohort that has rows: the part, its cells and its parameters."""
        try:
            of_parts = [
                (part, cells, local.parameters(counts))
                for part, cells, _, local in self._candidates[self.chosen]
            ]
        except EstimationError as error:
            raise EstimationError(f"{self.equation.place}: {error}") from None
        return [(part, cells, values) for part, cells, values in of_parts if values is not None]

    def aliased(self, fitted: list[tuple[int, Ints, Floats]]) -> bool:
        """Whether any of these parameters ends in a test for aliasing that is not all 0."""
        designs = self.equation.designs[self.chosen]
        return any(values[-len(designs[part].terms) :].any() for part, _, values in fitted)

    def labelled_criteria(self) -> dict[Key, float]:
        sources = self.equation.sources
        return {
            Key("aic", outcome=self.equation.name, term=" ".join(sources[k].split())): aic
            for k, aic in enumerate(self.criteria)
        }

    def design(self, part: int) -> Design:
        return self.equation.designs[self.chosen][part]

    def terms(self, part: int) -> list[str]:
        """The names of the coefficients."""
        equation = self.equation
        terms = self.design(part).terms
        levels = [self._cohort.scope.label(equation.name, level) for level in equation.levels[1:]]
        return [f"{level}: {term}" for level in levels for term in terms] or terms

    def explain(self) -> Explanation:
        equation = self.equation
        notes = []
        table = []
        if self.criteria:
            notes.append(
                information(
                    f"{equation.place} uses the candidate with the lowest AIC: {equation.sources[self.chosen]}"
                )
            )
        for part, _, label, local in self._candidates[self.chosen]:
            name = equation.place + (" (any)", " (amount)")[part] * (equation.kind == "zero_inflated")
            terms = self.terms(part)
            notes += fit_notes(f"one fit or more of {name}" if label else name, terms, local.full)
            name += label
            table += coefficient_table(
                name,
                terms,
                local.regression,
                local.full,
                np.ones(local.regression.size),
                design=self.design(part),
            )
            if local.regression.family == "normal":
                table.append(Coefficient(name, "sigma", local.full.sigma, None))
        return Explanation([*dict.fromkeys(notes), *self._never_stopped()], table)

    def _never_stopped(self) -> list[Note]:
        equation = self.equation
        if equation.kind != "binary" or equation.outcome:
            return []
        (part,) = self._parts
        mean = np.empty(len(part.rows))
        for (positions, _, _), placed in zip(
            self._groups(part.rows), self._candidates[self.chosen], strict=True
        ):
            mean[positions] = placed.local.regression.mean(placed.local.full)
        person = self._cohort.person[part.rows]
        return never_stopped(equation.name, equation.place, part.y, mean, person, 'Set type = "absorbing".')
