"""Damped Newton steps for any concave log likelihood, with aliasing and divergence found on the way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.kernels.jit import Function, kernel, lean, stand_in, uncompiled
from cohortq.kernels.vector import dot

_SINGULAR = 1e-11  # a pivot this small beside its column's own size is rounding error
_CONVERGED = 1e-10  # the squared length of a step, in standard errors
_STILL_MOVING = 1e-3  # a last step that moves the linear predictor this much is heading for infinity
_LOST = 1e5  # a variance grown this much, and this large beside the scale of a row, is without bound
_MAX_STEPS = 200


class Maximum(NamedTuple):
    converged: bool
    ordinary: bool  # converged, with nothing aliased and nothing infinite
    aliased: Flags  # columns that earlier columns determine; their coefficients stay where they started
    dependencies: Floats  # (p, p): row j, if j is aliased, is a combination of columns that is 0 in the data
    undetermined: Flags  # (p, p): the columns that take part in that combination
    infinite: Flags  # coefficients along which the likelihood rises for ever


def evaluate(problem: Any, beta: Floats, score: Floats, information: Floats, scale: Floats) -> float:
    """The log likelihood at beta. Fills the score, the information's lower triangle and `scale`.

    `scale[j]` is the size of the terms that were summed to give information[j, j], which sets its rounding
    error. Compiled code gets the function that `likelihood` registered for the type of `problem`. In Python,
    `problem` is that function.
    """
    return problem(beta, score, information, scale)


def likelihood(kind: type) -> Callable[[Function], Function]:
    """Register a kernel as `evaluate` for one named tuple of data."""

    def register(function: Function) -> Function:
        def choose(problem: Any, beta: Any, score: Any, information: Any, scale: Any) -> Any:
            if problem.instance_class is not kind:
                return None
            return lambda problem, beta, score, information, scale: function(
                problem, beta, score, information, scale
            )

        stand_in(evaluate, choose)
        return function

    return register


@lean
def factor(information: Floats, scale: Floats, skipped: Flags, lower: Floats) -> None:
    """L with L L' = information, (p, p): Cholesky's factor, in column order, written to `lower`.

    A column with nothing left of its own is added to `skipped`. `lower` may be `information`.
    """
    for j in range(len(scale)):
        for k in range(j):
            lower[j, k] = (
                0.0 if skipped[k] else (information[j, k] - dot(lower[j, :k], lower[k])) / lower[k, k]
            )
        pivot = information[j, j] - dot(lower[j, :j], lower[j])
        skipped[j] = skipped[j] or not pivot > _SINGULAR * scale[j]
        lower[j, j] = 0.0 if skipped[j] else math.sqrt(pivot)


@lean
def _back_substitute(lower: Floats, x: Floats) -> None:
    for j in range(len(x) - 1, -1, -1):
        x[j] = x[j] / lower[j, j] if lower[j, j] > 0.0 else 0.0
        for k in range(j):
            x[k] -= lower[j, k] * x[j]


@lean
def solve(lower: Floats, b: Floats, x: Floats) -> None:
    """x = information^-1 b among the columns kept, and 0 for the others. x may be b."""
    for j in range(len(b)):
        x[j] = (b[j] - dot(x[:j], lower[j])) / lower[j, j] if lower[j, j] > 0.0 else 0.0
    _back_substitute(lower, x)


@lean
def _dependency(lower: Floats, scale: Floats, j: int, combination: Floats, involved: Flags) -> None:
    """Express skipped column j by the columns before it, and mark those that take part."""
    for k in range(len(scale)):
        combination[k] = -lower[j, k] if k < j else 0.0
    _back_substitute(lower, combination)
    combination[j] = 1.0
    involved[j] = True
    for k in range(j):
        if combination[k] ** 2 * scale[k] > 1e-8 * scale[j]:
            involved[k] = True


@lean
def inverse_row(lower: Floats, j: int, row: Floats) -> float:
    """Fill in row j of the information's inverse. Gives its item j, which is that coefficient's variance."""
    row[:] = 0.0
    row[j] = 1.0
    solve(lower, row, row)
    return float(row[j])


@kernel
def maximise_in_kernel(problem: Any, start: Floats, beta: Floats, spread: Floats, unit: float) -> Maximum:
    """Climb from `beta`, in place. Aliasing is judged at `start`, where no row may be certain of its outcome.

    `spread` is each column's largest value, and `unit` the log likelihood's scale: the weight of one row.
    """
    p = len(beta)
    numbers = np.zeros((4 * p + 4, p))
    flags = np.zeros((p + 3, p), np.bool_)
    converged, ordinary = _climb(problem, start, beta, spread, unit, numbers, flags)
    return Maximum(converged, ordinary, flags[p], numbers[:p], flags[:p], flags[p + 1])


# For a caller in Python. Compiling these few lines would compile all that they call a second time.
maximise = uncompiled(maximise_in_kernel)


def maximise_in_python(
    log_likelihood: Callable[[Floats, Floats, Floats, Floats], float],
    start: Floats,
    beta: Floats,
    spread: Floats,
    unit: float = 1.0,
) -> Maximum:
    """The same steps, for a likelihood whose rows are not in memory all at once."""
    p = len(beta)
    numbers = np.zeros((4 * p + 4, p))
    flags = np.zeros((p + 3, p), np.bool_)
    converged, ordinary = uncompiled(_climb)(log_likelihood, start, beta, spread, unit, numbers, flags)
    return Maximum(bool(converged), bool(ordinary), flags[p], numbers[:p], flags[:p], flags[p + 1])


@lean
def _climb(
    problem: Any, start: Floats, beta: Floats, spread: Floats, unit: float, numbers: Floats, flags: Flags
) -> tuple[bool, bool]:
    p = len(beta)
    dependencies = numbers[:p]
    information = numbers[p : 2 * p]
    lower = numbers[2 * p : 3 * p]
    at_start = numbers[3 * p : 4 * p]
    score = numbers[-4]
    scale = numbers[-3]
    step = numbers[-2]
    trial = numbers[-1]
    undetermined = flags[:p]
    aliased = flags[p]
    infinite = flags[p + 1]
    flat = flags[p + 2]

    value = evaluate(problem, start, score, information, scale)
    factor(information, scale, aliased, at_start)
    elsewhere = False
    for j in range(p):
        elsewhere |= start[j] != beta[j]
        if aliased[j]:
            _dependency(at_start, scale, j, dependencies[j], undetermined[j])
    if elsewhere:
        value = evaluate(problem, beta, score, information, scale)

    converged = settled = False
    for _ in range(_MAX_STEPS if math.isfinite(value) else 0):
        for j in range(p):
            flat[j] = aliased[j]
        factor(information, scale, flat, lower)
        solve(lower, score, step)
        gain = dot(step, score)
        moving = False
        for j in range(p):
            infinite[j] = abs(step[j]) * spread[j] > _STILL_MOVING
            moving |= infinite[j]
        # Near a finite maximum one more step ends all movement. Towards infinity it does not.
        converged = gain < _CONVERGED * unit and (settled or not moving)
        settled = gain < _CONVERGED * unit
        if converged:
            break
        # Rare outcomes overshoot: halve the step until it earns a good part of what it promised.
        size = 1.0
        before = value
        while size > 1e-18:
            for j in range(p):
                trial[j] = beta[j] + size * step[j]
            value = evaluate(problem, trial, score, information, scale)
            if math.isfinite(value) and value >= before + 0.2 * size * gain - 1e-11 * (abs(before) + unit):
                break
            size *= 0.5
        if size <= 1e-18:
            break
        for j in range(p):
            beta[j] = trial[j]

    for j in range(p):
        if not converged:
            infinite[j] = abs(beta[j]) * spread[j] > 20.0
            continue
        beta[j] += step[j]
        if flat[j] and not aliased[j]:
            _dependency(lower, scale, j, trial, infinite)
            # Flat must mean that the likelihood has levelled off, not that it has become a straight slope.
            converged = abs(dot(trial, score)) <= 1e-3 * unit * spread[j]
    ordinary = converged
    endless = False
    for j in range(p):
        ordinary = ordinary and not aliased[j]
        endless = endless or infinite[j]
    # With several ways to infinity the last step shows only one. The others show as information that is lost.
    for j in range(p if converged and endless else 0):
        variance = inverse_row(lower, j, trial)
        infinite[j] |= variance > _LOST * max(inverse_row(at_start, j, trial), 1.0 / (unit * spread[j] ** 2))
    return converged, ordinary and not endless
