"""A table of reference rates, laid out so that each piece of person-time can look up its own."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, shown
from cohortq.language.checker import number_labelled
from cohortq.language.scope import Scope
from cohortq.language.tree import Name
from cohortq.methods.rates.options import Expected
from cohortq.methods.rates.scales import band_of

_MOST_COMBINATIONS = 20_000_000
_NUMBER = re.compile(r"-?[\d.,]*\d(e-?\d+)?")


class ReferenceRates:
    def __init__(self, options: Expected, scales: Collection[str], scope: Scope) -> None:
        table = options.table or {}
        self._scope = scope
        self.options = options
        of_scales = {name: _numbers(name, cells) for name, cells in table.items() if name in scales}
        shared = [name for name in table if name in scope.columns and name != options.rate]
        self.matched = [
            name for name in (shared if options.match is None else options.match) if name not in scales
        ]
        keys = of_scales | {name: _as_in_data(name, table[name], scope) for name in self.matched}
        for name, values in of_scales.items():
            if np.isnan(values).any():
                raise InputError(
                    f"'{name}' is empty on row {np.isnan(values).argmax() + 1} of the table. Fill it in."
                )
        self.levels = {name: np.unique(values[~np.isnan(values)]) for name, values in keys.items()}
        self.breaks = {name: self.levels[name] for name in of_scales}
        rates = _numbers(options.rate, table[options.rate]) / options.per
        if (rates < 0).any():
            raise InputError(
                f"'{options.rate}' is negative on row {(rates < 0).argmax() + 1} of the table. Correct it."
            )
        self.unused = [name for name in table if name not in (*keys, options.rate)]
        self._rates = self._laid_out(keys, rates, self.unused)

    def _laid_out(self, keys: Mapping[str, Floats], rates: Floats, unused: list[str]) -> Floats:
        """With a place for each combination of levels. It is missing where the table has no row."""
        combinations = math.prod(len(levels) for levels in self.levels.values())
        if combinations > _MOST_COMBINATIONS:
            raise InputError(
                f"the columns {', '.join(keys)} have too many combinations. Name those to `match`."
            )
        rows = np.flatnonzero(~np.isnan(sum(keys.values(), np.zeros(len(rates)))))
        place = np.zeros(len(rows), np.int64)
        for name, levels in self.levels.items():
            place = place * len(levels) + np.searchsorted(levels, keys[name][rows])
        distinct, first = np.unique(place, return_index=True)
        if len(distinct) < len(place):
            row = rows[np.setdiff1d(np.arange(len(place)), first)[0]]
            alike = (
                f"has the same {' and '.join(keys)} as an earlier one"
                if keys
                else "has nothing to be matched on"
            )
            mend = (
                f"If it differs in '{unused[0]}' or the like, give the data that column, or make it one of `scales`."
                if unused
                else "Keep one of them."
            )
            raise InputError(f"row {row + 1} of the table {alike}. {mend}")
        laid_out = np.full(combinations, np.nan)
        laid_out[place] = rates[rows]
        return laid_out

    def end_of(self, scale: str) -> float:
        """The last band is as wide as the one before it. A single band has no end."""
        breaks = self.breaks[scale]
        return math.inf if len(breaks) < 2 else float(2 * breaks[-1] - breaks[-2])

    def carries_last(self, scale: str) -> bool:
        beyond = self.options.beyond
        return scale in beyond if isinstance(beyond, list) else beyond == "last"

    def levels_of_rows(self, cohort: Cohort, rows: Ints) -> dict[str, Ints]:
        """For each column that is matched exactly, each row's position among the table's values."""
        positions = {}
        for name in self.matched:
            values = cohort.known(Name(name), rows, name, "or set complete_cases = true")
            absent = ~np.isin(values, self.levels[name])
            if absent.any():
                cohort.refuse(
                    rows[absent],
                    f"the table has no '{name}' of {self._scope.label(name, values[absent][0])}, or the like,",
                    "Write it alike in both. If it runs with time, make it one of `scales`. If the two columns only "
                    "share a name, list the right ones as `match`.",
                )
            positions[name] = np.searchsorted(self.levels[name], values)
        return positions

    def of_pieces(self, scales: Mapping[str, Floats], levels: Mapping[str, Ints], row: Ints) -> Floats:
        """`scales` are at each piece's midpoint. `levels` are of the rows, and `row` is each piece's."""
        positions = {
            name: band_of(scales[name], of_table) if name in self.breaks else levels[name][row]
            for name, of_table in self.levels.items()
        }
        place = np.zeros(len(row), np.int64)
        for name, position in positions.items():
            place = place * len(self.levels[name]) + position
        rates = self._rates[place]
        if np.isnan(rates).any():
            piece = np.isnan(rates).argmax()
            values = {name: self.levels[name][position[piece]] for name, position in positions.items()}
            combination = ", ".join(
                f"{name}={shown(value) if name in self.breaks else self._scope.label(name, value)}"
                for name, value in values.items()
            )
            raise InputError(
                f"expected: the table has no rate for {combination}, where there is person-time. Add it."
            )
        return rates


def _numbers(name: str, cells: list[Any]) -> Floats:
    if words := [(row, cell) for row, cell in enumerate(cells, 1) if isinstance(cell, str)]:
        row, word = next((pair for pair in words if not _NUMBER.fullmatch(pair[1])), words[0])
        raise InputError(
            f"column '{name}' of the table must hold numbers, but row {row} has '{word[:40]}'. Give a band by its "
            "lower end, and leave a rate that is not known empty."
        )
    return np.array(cells, dtype=float)


def _as_in_data(name: str, cells: list[Any], scope: Scope) -> Floats:
    """The values that the data's column has for these cells. It is missing for a level that the data cannot have."""
    labels = scope.labels(name)
    traits = scope.traits_of(name)

    def coded(cell: Any) -> float | None:
        if cell is None:
            return None
        if labels is None:
            return number_labelled(cell, traits) if isinstance(cell, str) else cell
        by_number = {number: label for label, number in traits.numbers.items()}
        label = cell if isinstance(cell, str) else by_number.get(cell, "")
        return scope.vocabulary.code(label) if label in labels else None

    codes = {cell: coded(cell) for cell in dict.fromkeys(cells)}
    return np.array([codes[cell] for cell in cells], dtype=float)
