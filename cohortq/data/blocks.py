"""A large cohort, a few people at a time. What is computed on so few rows stays in the cache, and takes no memory."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Ints
from cohortq.data.cohort import Cohort

ROWS_A_BLOCK = 1 << 16


class Block(NamedTuple):
    cohort: Cohort  # of its people, with all their rows
    rows: Ints  # of that cohort
    positions: slice  # of the same rows, among those that were cut into blocks


def is_large(rows: Ints) -> bool:
    return len(rows) > 4 * ROWS_A_BLOCK


def blocks_of(cohort: Cohort, rows: Ints) -> Iterator[Block]:
    """`rows` are in order."""
    first_rows = cohort.starts[np.searchsorted(cohort.starts, rows[::ROWS_A_BLOCK], side="right") - 1]
    for low, high in pairwise([*np.unique(first_rows).tolist(), cohort.size]):
        positions = slice(*np.searchsorted(rows, [low, high]).tolist())
        yield Block(_between(cohort, low, high), rows[positions] - low, positions)


def _between(cohort: Cohort, low: int, high: int) -> Cohort:
    few = Cohort(
        replace(cohort.layout, definitions={}, conditions={}),
        cohort.person[low:high],
        lambda name: cohort[name][low:high],
        lambda row: cohort.describe(low + row),
    )
    few.in_study = lambda: cohort.has_entered[low:high]
    return few
