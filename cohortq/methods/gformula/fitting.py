"""Steps 1 and 2 of the g-formula: fitting an equation in each cohort, and handing the loop its parameters."""

import hashlib
import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cohortq.analysis.coefficients import fit_notes
from cohortq.analysis.contract import Context, Explanation
from cohortq.analysis.exposure_past import never_stopped
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import EstimationError, located
from cohortq.kernels.matrix import Matrix
from cohortq.methods.gformula.equations import Equation, Part
from cohortq.methods.gformula.local_fit import LocalFit, Ranges
from cohortq.models.blockwise import blockwise_if_large
from cohortq.models.design import Design
from cohortq.models.regression import Regression
from cohortq.models.truncated import TruncatedRegression
from cohortq.results.vocabulary import Coefficient, Key

_BYTES_TO_RELEASE = 8 << 20

Positions = Ints | slice


class _Placed(NamedTuple):
    part: int
    cells: Ints
    label: str
    local: LocalFit


class FittedEquation:
    def __init__(
        self, equation: Equation, cohort: Cohort, rows: Ints, cell_rows: Ints, context: Context
    ) -> None:
        """`cell_rows` has a row of each cell of the pseudo-cohort. A cell lies within one level of `by`.

        It checks the data. Nothing is laid out or fitted until it is asked for.
        """
        self.equation = equation
        self._cohort = cohort
        self._rows = rows
        self._cell_rows = cell_rows
        self._context = context
        with located(equation.place):
            parts = self._parts()
            if equation.is_event:
                self._require_events(parts[0])
            elif equation.options.by:
                self._groups(rows)
        self.work = 1.5 * sum(
            len(part.rows) * len(d.terms) for part, d in zip(parts, equation.designs[0], strict=True)
        )

    def _parts(self) -> list[Part]:
        return self.equation.parts(self._cohort, self._rows)

    @cached_property
    def _candidates(self) -> list[list[_Placed]]:
        with located(self.equation.place):
            return [self._prepare(k) for k in range(len(self.equation.designs))]

    def _groups(self, rows: Ints) -> list[tuple[Positions, Ints, str]]:
        """For each level of `by`: its positions in `rows`, its cells, and its name."""
        by = self.equation.options.by
        cells = len(self._cell_rows)
        if not by:
            return [(slice(None), np.arange(cells), "")]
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
        for k, (part, design) in enumerate(zip(self._parts(), equation.designs[candidate], strict=True)):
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
                key, partial(self._locals, k, part, design, [group[0] for group in groups])
            )
            prepared += [
                _Placed(k, cells, label, local)
                for (_, cells, label), local in zip(groups, local_fits, strict=True)
            ]
        return prepared

    def _locals(self, k: int, part: Part, design: Design, groups: list[Positions]) -> list[LocalFit]:
        """Of part k, in each of the groups."""
        if len(groups) == 1:
            return [self._of_everybody(k, part, design)]
        x = design.matrix(self._cohort, part.rows)
        local_fits = []
        for positions in groups:
            rows = part.rows[positions]
            regression = self._regression(
                part, design, np.ascontiguousarray(x[:, positions]), part.y[positions], rows
            )
            local_fits.append(self._local(regression, design, rows))
        return local_fits

    def _of_everybody(self, k: int, part: Part, design: Design) -> LocalFit:
        matrix = partial(design.by_person, self._cohort, part.rows)

        def y() -> Floats:
            return self._parts()[k].y

        blockwise = None
        if self.equation.kind != "truncated_normal":
            blockwise = blockwise_if_large(part.family, design, self._cohort, part.rows, y)
        regression = blockwise or self._regression(part, design, matrix(), part.y, part.rows)
        local = self._local(regression, design, part.rows)
        if blockwise or (regression.refits_by_sums and regression.matrix.varying.nbytes > _BYTES_TO_RELEASE):
            local.finish_with_rows(self._context)
            if not self._context.resampled or regression.family == "normal":
                regression.release_rows(matrix, y)
        return local

    def _local(self, regression: Regression, design: Design, rows: Ints) -> LocalFit:
        cohort = self._cohort
        ranges = Ranges(cohort.person[rows], cohort[self.equation.name][rows])
        return LocalFit(regression, ranges, design, self._terms(design))

    def _regression(
        self, part: Part, design: Design, x: Floats | Matrix, y: Floats, rows: Ints
    ) -> Regression:
        options = self.equation.options
        person = self._cohort.take(self._cohort.person, rows)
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
        candidates = self._candidates
        try:
            of_parts = [
                (part, cells, local.parameters(counts)) for part, cells, _, local in candidates[self.chosen]
            ]
        except EstimationError as error:
            raise EstimationError(f"{self.equation.place}: {error}") from None
        return [(part, cells, values) for part, cells, values in of_parts if values is not None]

    def keep_sums(self) -> None:
        """Those that the first resample would make."""
        for placed in self._candidates[self.chosen]:
            regression = placed.local.regression
            if regression.refits_by_sums and not placed.local.full.separated:
                regression.keep_sums(placed.local.full)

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
        return self._terms(self.design(part))

    def _terms(self, design: Design) -> list[str]:
        equation = self.equation
        terms = design.terms
        levels = [self._cohort.scope.label(equation.name, level) for level in equation.levels[1:]]
        return [f"{level}: {term}" for level in levels for term in terms] or terms

    def explain(self) -> Explanation:
        equation = self.equation
        notes = []
        table: list[Coefficient] = []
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
            table += [row._replace(model=name + label) for row in local.coefficients]
        return Explanation([*dict.fromkeys(notes), *self._never_stopped()], table)

    def _never_stopped(self) -> list[Note]:
        equation = self.equation
        if equation.kind != "binary" or equation.outcome:
            return []
        (part,) = self._parts()
        mean = np.empty(len(part.rows))
        for (positions, _, _), placed in zip(
            self._groups(part.rows), self._candidates[self.chosen], strict=True
        ):
            mean[positions] = placed.local.regression.mean(placed.local.full)
        person = self._cohort.person[part.rows]
        return never_stopped(equation.name, equation.place, part.y, mean, person, 'Set type = "absorbing".')
