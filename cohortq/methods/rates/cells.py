"""The model's cells: pieces that are alike in all that the model reads, with their columns and their dose."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from cohortq.analysis.row_parts import RowParts
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import crossed
from cohortq.errors import InputError, located
from cohortq.language.checker import number
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import names
from cohortq.methods.rates.person_time import PIECES_A_BLOCK, PersonTime, Pieces
from cohortq.methods.rates.scales import Scale
from cohortq.models.design import Design


class RateFormula:
    """`model` and `excess`, in which a scale stands for the lower break of its band."""

    def __init__(
        self,
        model: str,
        excess: str | None,
        scales: Mapping[str, Scale],
        scope: Scope,
        terms: Mapping[str, str],
    ) -> None:
        self.parts = RowParts(scope, dict.fromkeys(scales))
        with located("model"):
            written = compile_formula(model, self.parts.scope, terms)
            lifted = {f: replace(f, tree=self.parts.lifted(f.tree, f.source)) for f in written.factors}
        self.formula = Formula(
            tuple(tuple(map(lifted.__getitem__, term)) for term in written.terms), written.intercept
        )
        self.excess = excess
        with located("excess"):
            self.dose = (
                None if excess is None else self.parts.lifted(number(parse(excess), self.parts.scope), excess)
            )
        trees = [factor.tree for factor in lifted.values()] + ([] if self.dose is None else [self.dose])
        read = {name for tree in trees for name in names(tree)}
        self.scales = [scale for name, scale in scales.items() if name in read]


class CellBlock(NamedTuple):
    row: Ints  # of each run of one row's pieces that are in one cell
    cell: Ints
    events: Floats
    exposure: Floats
    x: Floats  # (columns, cells)
    dose: Floats | None


class CellMaker:
    """For one data set."""

    def __init__(self, formula: RateFormula, person_time: PersonTime, cohort: Cohort) -> None:
        self._formula = formula
        self._person_time = person_time
        with located("model"):
            self._values = formula.parts.values(cohort, person_time.rows)
        codes = [pd.factorize(values + 0.0)[0] for values in self._values.values()]
        self._kind_of_row = reduce(crossed, codes, np.zeros(len(person_time.rows), np.int64))

    def _as_cohort(self, row: Ints, bands: Mapping[str, Ints]) -> Cohort:
        lower_breaks = {scale.name: scale.bands[bands[scale.name]] for scale in self._formula.scales}
        return self._formula.parts.on_pieces(self._values, row, lower_breaks, self._person_time.describe)

    def _chosen(self, pieces: Pieces, which: Ints) -> tuple[Ints, dict[str, Ints]]:
        return pieces.row[which], {
            scale.name: pieces.band[scale.name][which] for scale in self._formula.scales
        }

    def _informative(self) -> Iterator[tuple[Pieces, Ints, Floats]]:
        """Each block, with the pieces that have any exposure, and their exposure."""
        for pieces in self._person_time.blocks():
            exposure = pieces.time if pieces.expected is None else pieces.expected
            if len(impossible := np.flatnonzero(pieces.event & (exposure == 0))):
                where = self._person_time.describe(int(pieces.row[impossible[0]]))
                if pieces.time[impossible[0]] == 0:
                    raise InputError(
                        f"an event has no person-time ({where}). Derive an exit such as max(time, 0.5)."
                    )
                raise InputError(
                    f"an event comes where the table's rate is 0 ({where}), which no model can give. Correct the rate, "
                    "or merge its band with the next."
                )
            if len(kept := np.flatnonzero(exposure > 0)):
                yield pieces, kept, exposure[kept]

    def examples(self) -> Cohort:
        """The pieces that fix levels and knots: all of them, or of many an even share, and one of each level."""
        stride = self._person_time.size // PIECES_A_BLOCK + 1
        chosen = []
        for pieces, kept, _ in self._informative():
            block = self._as_cohort(*self._chosen(pieces, kept))
            picks = [np.arange(0, len(kept), stride)]
            for factor in self._formula.formula.factors:
                values = evaluate(factor.tree, block)
                levels = (
                    np.searchsorted(factor.points, values, side="right") if factor.kind == "cut" else values
                )
                ends = np.array([values.argmin(), values.argmax()])
                picks.append(np.unique(levels, return_index=True)[1][:1000] if factor.categorical else ends)
            chosen.append(self._chosen(pieces, kept[np.unique(np.concatenate(picks))]))
        if not chosen:
            raise InputError("expected: the table's rate is 0 for all the person-time. Check `rate`.")
        bands = {name: np.concatenate([of_block[name] for _, of_block in chosen]) for name in chosen[0][1]}
        return self._as_cohort(np.concatenate([row for row, _ in chosen]), bands)

    def blocks(self, design: Design, means: Floats) -> Iterator[CellBlock]:
        """Their columns have the `means` taken off."""
        for pieces, kept, exposure in self._informative():
            row, bands = self._chosen(pieces, kept)
            cell = self._kind_of_row[row]
            for scale in self._formula.scales:
                cell = pd.factorize(cell * len(scale.bands) + bands[scale.name])[0]
            cell = pd.factorize(cell)[0]
            one_of_each = np.empty(cell.max() + 1, np.int64)
            one_of_each[cell[::-1]] = kept[::-1]
            cells = self._as_cohort(*self._chosen(pieces, one_of_each))
            with located("model"):
                x = design.matrix(cells, np.arange(cells.size)) - means[:, np.newaxis]
            firsts = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(cell, prepend=-1) != 0))
            events = np.add.reduceat(pieces.event[kept].astype(float), firsts)
            yield CellBlock(
                row[firsts], cell[firsts], events, np.add.reduceat(exposure, firsts), x, self._dose(cells)
            )

    def _dose(self, cells: Cohort) -> Floats | None:
        if self._formula.dose is None:
            return None
        with located("excess"):
            dose = cells.known(
                self._formula.dose, np.arange(cells.size), str(self._formula.excess), "or correct it"
            )
            if (dose < 0).any():
                raise InputError(
                    f"the dose is negative ({cells.describe(int(dose.argmin()))}). Measure it from 0."
                )
        return dose
