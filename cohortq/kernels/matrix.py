"""Design matrices in the form that the fitting loops read."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.jit import inlined, kernel, lean
from cohortq.kernels.llvm import WIDTH, bits, widen
from cohortq.kernels.vector import add_multiple


class Matrix(NamedTuple):
    """Columns that never change within a person are held once a person, and cost nothing a row.

    Where nothing is gained by that, `fixed` has no columns and the groups are just runs of rows.
    """

    fixed: Floats  # (fixed columns, groups)
    varying: Floats  # (other columns, rows)
    starts: Ints  # (groups + 1): each group's first row
    order: Ints  # the formula's position of each fixed column, then of each other column


BLOCK = 512  # rows worked on at a time, so that intermediate results stay in the first-level cache
FEW = WIDTH  # kinds of rows: one for each lane
_FRESH_BYTES = 32 << 20  # an array this large has new pages, which take no memory until they are written


@kernel
def group_starts(group: Ints) -> Ints:
    """Where each run of equal values begins, and the end."""
    starts = np.empty(len(group) + 1, np.int64)
    groups = 0
    for i in range(len(group)):
        if i == 0 or group[i] != group[i - 1]:
            starts[groups] = i
            groups += 1
    starts[groups] = len(group)
    return starts[: groups + 1].copy()


@kernel
def constant_within(x: Floats, starts: Ints) -> bool:
    """Whether x keeps one value in every group. Missing counts as a value."""
    for g in range(len(starts) - 1):
        first = x[starts[g]]
        for i in range(starts[g] + 1, starts[g + 1]):
            if x[i] != first and (first == first or x[i] == x[i]):
                return False
    return True


def by_row(x: Floats) -> Matrix:
    """x is (columns, rows)."""
    starts = np.arange(0, x.shape[1] + BLOCK, BLOCK)
    starts[-1] = x.shape[1]
    return Matrix(np.empty((0, len(starts) - 1)), x, starts, np.arange(len(x)))


def by_person(columns: Iterable[Floats], count: int, person: Ints) -> Matrix:
    """From `count` columns, which are taken one at a time."""
    starts = group_starts(person)
    parts = (np.empty((count, len(starts) - 1)), np.empty((count, len(person))))
    places = (list[int](), list[int]())
    for j, column in enumerate(columns):
        varies = not constant_within(column, starts)
        parts[varies][len(places[varies])] = column if varies else column[starts[:-1]]
        places[varies].append(j)
    order = np.array(places[0] + places[1], dtype=np.int64)
    fixed, varying = (
        part[: len(columns_of_part)] for part, columns_of_part in zip(parts, places, strict=True)
    )
    return Matrix(fixed.copy(), varying.copy() if parts[1].nbytes < _FRESH_BYTES else varying, starts, order)


def by_person_in_pieces(
    pieces: Callable[[], Iterable[tuple[list[Floats], Ints]]], count: int, rows: int
) -> Matrix:
    """The same, from the columns and the `person` of a few whole people at a time.

    It begins again if a column first varies in a later piece.
    """
    varies = np.zeros(count, dtype=bool)
    while True:
        varying = np.empty((int(varies.sum()), rows))
        fixed = []
        starts = [np.zeros(1, np.int64)]
        for columns, person in pieces():
            low = starts[-1][-1]
            own_starts = group_starts(person)
            held_once = np.flatnonzero(~varies)
            if newly := [j for j in held_once if not constant_within(columns[j], own_starts)]:
                varies[newly] = True
                break
            for k, j in enumerate(np.flatnonzero(varies)):
                varying[k, low : low + len(person)] = columns[j]
            firsts = own_starts[:-1]
            fixed.append(np.reshape([columns[j][firsts] for j in held_once], (len(held_once), len(firsts))))
            starts.append(low + own_starts[1:])
        else:
            return Matrix(
                np.hstack(fixed), varying, np.concatenate(starts), np.argsort(varies, kind="stable")
            )


def dense(matrix: Matrix, rows: Ints | None = None) -> Floats:
    """(columns, rows), in the formula's order. Of all rows, or of those given."""
    group = np.arange(len(matrix.starts) - 1).repeat(np.diff(matrix.starts))
    chosen = slice(None) if rows is None else rows
    group = group[chosen]
    out = np.empty((len(matrix.order), len(group)))
    q = len(matrix.fixed)
    out[matrix.order[:q]] = matrix.fixed[:, group]
    out[matrix.order[q:]] = matrix.varying[:, chosen]
    return out


@kernel
def centre(x: Floats, first: int) -> tuple[Floats, Floats]:
    """Subtract the mean of each column from `first` on, in place. Gives the means and the largest values."""
    means = np.zeros(len(x))
    spread = np.zeros(len(x))
    for j in range(len(x)):
        column = x[j]
        total = 0.0
        low = column[0]
        high = column[0]
        for value in column:
            total = total + value
            low = min(low, value)
            high = max(high, value)
        if j >= first:
            means[j] = low if low == high else total / len(column)
        spread[j] = max(high - means[j], means[j] - low)
        for i in range(len(column)):
            column[i] -= means[j]
    return means, spread


@kernel
def distinct_rows(x: Floats, y: Floats, most: int) -> tuple[Ints, Ints]:
    """Each row's pattern of (x, y), and each pattern's first row. Gives up, with none, beyond `most`."""
    size = 16
    while size < 2 * most:
        size *= 2
    table = np.zeros(size, np.int64)  # 1 + the pattern that hashed here
    pattern = np.empty(len(y), np.int64)
    firsts = np.empty(most, np.int64)
    distinct = 0
    for i in range(len(y)):
        key = bits(y[i] + 0.0)  # -0.0 equals 0.0, and must hash as it does
        for j in range(len(x)):
            key = (key ^ (key >> 32)) * 0x2545F4914F6CDD1D + bits(x[j, i] + 0.0)
        slot = (((key ^ (key >> 32)) * 0x2545F4914F6CDD1D) >> 32) & (size - 1)
        while table[slot] > 0:
            other = firsts[table[slot] - 1]
            same = y[other] == y[i]
            for j in range(len(x)):
                same &= x[j, other] == x[j, i]
            if same:
                break
            slot = (slot + 1) & (size - 1)
        if table[slot] == 0:
            if distinct == most:
                return pattern[:0], firsts[:0]
            firsts[distinct] = i
            distinct += 1
            table[slot] = distinct
        pattern[i] = table[slot] - 1
    return pattern, firsts[:distinct]


@kernel
def few_kinds(x: Floats, y: Floats) -> tuple[Ints, Ints]:
    """As `distinct_rows` with at most FEW. Comparing all rows with one at a time takes SIMD, and no table."""
    kind = np.empty(len(y), np.int64)
    firsts = np.empty(FEW, np.int64)
    kinds_seen = _peel(x, y, kind, firsts)
    return kind[: len(y) if kinds_seen else 0], firsts[:kinds_seen]


@lean
def _peel(x: Floats, y: Floats, kind: Ints, firsts: Ints) -> int:
    """A row's kind is -1 until it is found, and -2 while it has matched the first of those in every column."""
    widen()
    kind[:] = -1
    first = 0
    for next_kind in range(len(firsts)):
        value = y[first]
        for i in range(len(y)):
            kind[i] -= (kind[i] == -1) & (y[i] == value)
        for j in range(len(x)):
            column = x[j]
            value = x[j, first]
            for i in range(len(y)):
                kind[i] += (kind[i] == -2) & (column[i] != value)
        firsts[next_kind] = first
        first = len(y)
        for i in range(len(y)):
            first = min(first, i if kind[i] == -1 else len(y))
            kind[i] = next_kind if kind[i] == -2 else kind[i]
        if first == len(y):
            return next_kind + 1
    return 0


@kernel
def gather(source: Floats, rows: Ints) -> Floats:
    """source[:, rows], of (columns, rows)."""
    out = np.empty((len(source), len(rows)))
    for j in range(len(source)):
        column = source[j]
        target = out[j]
        for i in range(len(rows)):
            target[i] = column[np.uint64(rows[i])]
    return out


@kernel
def take_rows(matrix: Matrix, keep: Flags) -> tuple[Matrix, Ints]:
    """The matrix without the rows that carry no weight, and the rows kept. A resample drops a third."""
    rows = np.empty(len(keep), np.int64)
    groups = np.empty(len(matrix.starts), np.int64)
    starts = np.zeros(len(matrix.starts), np.int64)
    n = kept = 0
    for g in range(len(starts) - 1):
        for i in range(matrix.starts[g], matrix.starts[g + 1]):
            rows[n] = i
            n += keep[i]
        if n > starts[kept]:
            groups[kept] = g
            kept += 1
            starts[kept] = n
    fixed = gather(matrix.fixed, groups[:kept])
    varying = gather(matrix.varying, rows[:n])
    return Matrix(fixed, varying, starts[: kept + 1], matrix.order), rows[:n]


@kernel
def group_predictor(matrix: Matrix, beta: Floats) -> Floats:
    """(groups): fixed' b, the fixed columns' part of the linear predictor."""
    base = np.zeros(len(matrix.starts) - 1)
    for j in range(len(matrix.fixed)):
        add_multiple(base, beta[matrix.order[j]], matrix.fixed[j])
    return base


@inlined
def block_predictor(matrix: Matrix, beta: Floats, base: Floats, first: int, last: int, eta: Floats) -> None:
    """The linear predictor on the rows of groups `first` to `last` - 1, written to the start of `eta`."""
    low = matrix.starts[first]
    high = matrix.starts[last]
    for g in range(first, last):
        part = eta[matrix.starts[g] - low : matrix.starts[g + 1] - low]
        value = base[g]
        for i in range(len(part)):
            part[i] = value
    for j in range(len(matrix.varying)):
        add_multiple(eta, beta[matrix.order[len(matrix.fixed) + j]], matrix.varying[j, low:high])


@kernel
def predictor(matrix: Matrix, beta: Floats) -> Floats:
    """X b, with a value for each row."""
    eta = np.empty(matrix.starts[-1])
    block_predictor(matrix, beta, group_predictor(matrix, beta), np.int64(0), len(matrix.starts) - 1, eta)  # type: ignore[arg-type]
    return eta


@kernel
def longest_group(starts: Ints) -> int:
    """The greatest of starts[g + 1] - starts[g]."""
    longest = 0
    for g in range(len(starts) - 1):
        longest = max(longest, starts[g + 1] - starts[g])
    return longest
