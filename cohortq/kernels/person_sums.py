"""A generalised linear model's score and information, as sums over each person's rows.

Rows are read where they lie, in tiles of eight. A person's last tile reaches into other people's rows, which get no
weight there.
"""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.glm import LOGISTIC, NORMAL, logistic_terms
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.lanes import fma_four, four_zeros, load_four, load_run, store_run, total_four
from cohortq.kernels.llvm import (
    WIDTH,
    between,
    filled,
    lanes_fma,
    load,
    plus,
    prefetch,
    store,
    times,
    total,
    widen,
)
from cohortq.kernels.matrix import Matrix, group_predictor, longest_group
from cohortq.kernels.vector import aligned, dot, exp

_TILES_AHEAD = 16  # the processor does not foresee reads that skip people
_TILES = 32  # at a time, so that their rows stay in the first-level cache


class Sums(NamedTuple):
    own: Floats  # (2 + varying columns, people): those that `spread_out` takes
    # For each varying column its score and its row of the information, and last the squared residual.
    products: Floats  # (sums, people), or (sums, 1) for all of them together


class _Block(NamedTuple):
    """The tiles of a few people."""

    people: Ints
    ends: Ints  # each one's last tile + 1
    at: Ints  # each tile's first row
    residual: Floats  # first the outcome
    variance: Floats  # first the linear predictor
    weight: Floats
    # (columns + 1, columns * WIDTH), with the columns rounded up to fours: the information and then the score, each
    # entry as WIDTH sums that are still to be added together.
    running: Floats


@kernel
def person_sums(matrix: Matrix, y: Floats, family: int, beta: Floats, count: Floats, apart: bool) -> Sums:
    """The score X'C(y - mean) and the information X'CVX at `beta`, in the parts that `Sums` describes.

    C takes each person `count` times, and V is each row's variance. With `apart`, each person's products are kept.
    """
    assert WIDTH <= matrix.starts[-1] == matrix.varying.shape[1] == len(y)  # `load` checks no bounds
    v = len(matrix.varying)
    tiles = _TILES + longest_group(matrix.starts) // WIDTH + 1
    products = np.zeros((v * (v + 3) // 2 + 1, len(count) if apart else 1))
    sums = Sums(np.zeros((2 + v, len(count))), products)
    places = np.empty((3, tiles), np.int64)
    work = aligned(3 * WIDTH * tiles).reshape(3, -1)
    columns = (v + 3) // 4 * 4
    running = aligned((columns + 1) * columns * WIDTH).reshape(columns + 1, columns * WIDTH)
    room = _Block(places[0], places[1], places[2], work[0], work[1], work[2], running)
    slopes = beta[matrix.order[len(matrix.fixed) :]]
    base = group_predictor(matrix, beta)
    coming = np.zeros(len(y) // WIDTH + len(count) + _TILES_AHEAD, np.int64)
    _list_tiles(matrix.starts, count, coming)
    _fill(matrix, y, family, slopes, base, count, apart, coming[_TILES_AHEAD:], room, sums)
    return sums


@lean
def _list_tiles(starts: Ints, count: Floats, last_rows: Ints) -> None:
    """Of the people who are counted."""
    tiles = 0
    for person in range(len(count)):
        for row in range(starts[person], starts[person + 1] if count[person] else 0, WIDTH):
            last_rows[tiles] = row + WIDTH - 1
            tiles += 1


@lean
def _fill(
    matrix: Matrix,
    y: Floats,
    family: int,
    slopes: Floats,
    base: Floats,
    count: Floats,
    apart: bool,
    ahead: Ints,
    room: _Block,
    sums: Sums,
) -> None:
    widen()
    x = matrix.varying
    rows = matrix.starts[-1]
    people = 0
    tiles = 0
    tiles_read = 0
    for person in range(len(count)):
        low = matrix.starts[person]
        high = matrix.starts[person + 1]
        if count[person]:
            for row in range(low, high, WIDTH):
                room.at[tiles] = at = min(row, rows - WIDTH)
                eta = filled(base[person])
                soon = ahead[tiles_read]
                tiles_read += 1
                prefetch(y, soon)
                for j in range(len(x)):
                    prefetch(x, j * rows + soon)
                    eta = lanes_fma(filled(slopes[j]), load(x, j * rows + at), eta)
                store(room.residual, WIDTH * tiles, between(load(y, at), row - at, high - at))
                store(room.variance, WIDTH * tiles, between(eta, row - at, high - at))
                store(room.weight, WIDTH * tiles, between(filled(count[person]), row - at, high - at))
                tiles += 1
            room.people[people] = person
            room.ends[people] = tiles
            people += 1
        if tiles and (apart or tiles >= _TILES or person == len(count) - 1):
            n = WIDTH * tiles
            products = sums.products[:, person if apart else 0]
            block = _Block(
                room.people[:people],
                room.ends,
                room.at[:tiles],
                room.residual[:n],
                room.variance[:n],
                room.weight,
                room.running,
            )
            products[-1] += _terms(family, block.residual, block.variance, block.weight)
            _own_sums(x, block, sums.own)
            _information(x, block)
            people = tiles = 0
            if apart:
                _add_up(room.running, len(x), products)
    _add_up(room.running, len(x), sums.products[:, 0])


@lean
def _terms(family: int, y: Floats, eta: Floats, weight: Floats) -> float:
    """Turn y into weighted residuals, and eta into weighted variances. Gives a normal model's sum of squares."""
    widen()
    if family == LOGISTIC:
        for i in range(len(y)):
            residual, variance, _ = logistic_terms(y[i], eta[i])
            y[i], eta[i] = weight[i] * residual, weight[i] * variance
    elif family != NORMAL:
        for i in range(len(y)):
            mean = exp(eta[i])
            y[i], eta[i] = weight[i] * (y[i] - mean), weight[i] * mean
    else:
        for i in range(len(y)):
            eta[i] = y[i] - eta[i]
            y[i] = weight[i] * eta[i]
        squares = dot(y, eta)
        for i in range(len(y)):
            eta[i] = weight[i]
        return squares
    return 0.0


@lean
def _own_sums(x: Floats, block: _Block, person_totals: Floats) -> None:
    """And the score."""
    widen()
    first = 0
    for k, person in enumerate(block.people):
        residual = variance = filled(0.0)
        for tile in range(first, block.ends[k]):
            residual = plus(residual, load(block.residual, WIDTH * tile))
            variance = plus(variance, load(block.variance, WIDTH * tile))
        person_totals[0, person], person_totals[1, person], first = (
            total(residual),
            total(variance),
            block.ends[k],
        )
    for j in range(0, len(x), 4):
        place = (len(block.running) - 1) * block.running.shape[1] + j * WIDTH
        scores = load_run(block.running, place)
        first = 0
        for k, person in enumerate(block.people):
            sums = four_zeros()
            for tile in range(first, block.ends[k]):
                columns = load_four(x, j, block.at[tile])
                scores = fma_four(load(block.residual, WIDTH * tile), columns, scores)
                sums = fma_four(load(block.variance, WIDTH * tile), columns, sums)
            totals = total_four(sums)
            first = block.ends[k]
            for a in range(min(4, len(x) - j)):
                person_totals[2 + j + a, person] = totals[a]
        store_run(block.running, place, scores)


@lean
def _information(x: Floats, block: _Block) -> None:
    """Four columns by four, so that each number loaded serves four sums."""
    widen()
    running = block.running
    row = running.shape[1]
    for j in range(0, len(x), 4):
        for k in range(0, j + 1, 4):
            place = j * row + k * WIDTH
            first = load_run(running, place)
            second = load_run(running, place + row)
            third = load_run(running, place + 2 * row)
            fourth = load_run(running, place + 3 * row)
            for tile, at in enumerate(block.at):
                left = load_four(x, j, at)
                right = load_four(x, k, at)
                variance = load(block.variance, WIDTH * tile)
                first = fma_four(times(left[0], variance), right, first)
                second = fma_four(times(left[1], variance), right, second)
                third = fma_four(times(left[2], variance), right, third)
                fourth = fma_four(times(left[3], variance), right, fourth)
            store_run(running, place, first)
            store_run(running, place + row, second)
            store_run(running, place + 2 * row, third)
            store_run(running, place + 3 * row, fourth)


@lean
def _add_up(running: Floats, columns: int, products: Floats) -> None:
    """Move the running sums into `products`."""
    at = 0
    for j in range(columns):
        for k in range(-1, j + 1):
            row, column = (len(running) - 1, j) if k < 0 else (j, k)
            place = row * running.shape[1] + column * WIDTH
            products[at] += total(load(running, place))
            store(running, place, filled(0.0))
            at += 1
