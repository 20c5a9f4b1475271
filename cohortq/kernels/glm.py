"""Log likelihoods of generalised linear models with canonical links and frequency weights."""

import math
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.jit import inlined, kernel, lean
from cohortq.kernels.llvm import widen
from cohortq.kernels.matrix import BLOCK, Matrix, block_predictor, group_predictor, longest_group
from cohortq.kernels.newton import likelihood
from cohortq.kernels.vector import add_multiple, dot, exp, expit, log, multiply

LOGISTIC, NORMAL, POISSON, MULTINOMIAL = range(4)


class Glm(NamedTuple):
    matrix: Matrix
    y: Floats
    weight: Floats
    family: int


class Multinomial(NamedTuple):
    """Level 0 is the reference. Coefficients run level by level."""

    x: Floats  # (columns, rows)
    y: Floats
    weight: Floats


@kernel
def flat_start(family: int, y: Floats, weight: Floats, p: int, intercept: bool) -> tuple[Floats, float]:
    """Coefficients that give every row the mean outcome, kept off 0 and 1, and the log likelihood's scale."""
    beta = np.zeros(p)
    total = weight.sum()
    unit = 1.0
    mean = dot(weight, y) / total
    if family == NORMAL:
        beta[0] = mean * intercept
        unit = max(dot(weight, (y - mean) ** 2) / total, 1e-12 * mean**2)
    elif intercept and family != MULTINOMIAL:
        events = mean * total + 0.5
        beta[0] = math.log(events / (total + 1 - events if family == LOGISTIC else total))
    return beta, unit if unit > 0 else 1.0


@inlined
def logistic_terms(y: float, eta: float) -> tuple[float, float, float]:
    """With p = expit(eta): the residual y - p, the variance p (1 - p), and max(p, 1 - p)."""
    odds = exp(-abs(eta))  # of the less likely outcome, which keeps both tails accurate
    likely = 1.0 / (1.0 + odds)
    return (y - 1.0 + odds * likely if eta > 0.0 else y - odds * likely), odds * likely * likely, likely


@lean
def _row_terms(
    family: int, y: Floats, weight: Floats, eta: Floats, residual: Floats, variance: Floats
) -> float:
    """Weighted residuals and variances of a block, and its log likelihood. Overwrites eta."""
    widen()
    if family == LOGISTIC:
        for i in range(len(y)):
            miss, spread, likely = logistic_terms(y[i], eta[i])
            residual[i], variance[i] = weight[i] * miss, weight[i] * spread
            eta[i] = (y[i] - 1.0 if eta[i] > 0.0 else y[i]) * eta[i] + log(likely)
    elif family == NORMAL:
        for i in range(len(y)):
            residual[i], variance[i] = weight[i] * (y[i] - eta[i]), weight[i]
            eta[i] = -0.5 * (y[i] - eta[i]) ** 2
    else:
        for i in range(len(y)):
            mean = exp(eta[i])
            residual[i], variance[i] = weight[i] * (y[i] - mean), weight[i] * mean
            eta[i] = y[i] * eta[i] - mean
    return dot(weight, eta)


@lean
def _over_rows(
    problem: Glm, beta: Floats, base: Floats, work: Floats, sums: Floats, gradient: Floats, curvature: Floats
) -> float:
    """The log likelihood, the derivatives among the varying columns, and the sums that `spread_out` takes."""
    widen()
    matrix = problem.matrix
    varying = matrix.varying
    starts = matrix.starts
    q = len(matrix.fixed)
    eta = work[0]
    residual = work[1]
    variance = work[2]
    product = work[3]
    ones = work[4]
    total = 0.0
    last = 0
    groups = len(starts) - 1
    while last < groups:
        first = last
        low = starts[last]
        while last < groups and starts[last + 1] - low <= len(eta):
            last += 1
        high = starts[last]
        block_predictor(matrix, beta, base, first, last, eta)
        total += _row_terms(
            problem.family, problem.y[low:high], problem.weight[low:high], eta, residual, variance
        )
        for j in range(-2, len(varying)):
            terms = residual if j == -2 else variance if j == -1 else product
            if j >= 0:
                gradient[q + j] += dot(varying[j, low:high], residual)
                multiply(product, varying[j, low:high], variance)
                for k in range(j + 1):
                    curvature[q + j, q + k] += dot(varying[k, low:high], product)
            for g in range(first, last if q else first):
                sums[j + 2, g] = dot(terms[starts[g] - low : starts[g + 1] - low], ones)
    return total


@kernel
def spread_out(
    matrix: Matrix,
    sums: Floats,
    gradient: Floats,
    curvature: Floats,
    score: Floats,
    information: Floats,
    scale: Floats,
) -> None:
    """Add the fixed columns' derivatives to those of the varying ones, and put all in the formula's order.

    `sums` has each person's sum of the residual, of the variance, and of the variance times each varying column.
    """
    widen()
    fixed = matrix.fixed
    q = len(matrix.fixed)
    product = np.empty(sums.shape[1])
    for j in range(q):
        gradient[j] = dot(fixed[j], sums[0])
        multiply(product, fixed[j], sums[1])
        for k in range(j + 1):
            curvature[j, k] = dot(fixed[k], product)
        for k in range(len(matrix.varying)):
            curvature[q + k, j] = dot(fixed[j], sums[2 + k])
    for j in range(len(score)):
        a = matrix.order[j]
        score[a], scale[a] = gradient[j], curvature[j, j]
        for k in range(j + 1):
            information[max(a, matrix.order[k]), min(a, matrix.order[k])] = curvature[j, k]


@likelihood(Glm)
@kernel
def glm_likelihood(problem: Glm, beta: Floats, score: Floats, information: Floats, scale: Floats) -> float:
    """The weighted log likelihood at `beta`. It fills the score X'W(y - mean) and the information X'WVX."""
    matrix = problem.matrix
    p = len(beta)
    work = np.ones((5, min(len(problem.y), max(BLOCK, longest_group(matrix.starts)))))
    sums = np.zeros((2 + len(matrix.varying), len(matrix.starts) - 1 if len(matrix.fixed) else 0))
    gradient = np.zeros(p)
    curvature = np.zeros((p, p))
    total = _over_rows(problem, beta, group_predictor(matrix, beta), work, sums, gradient, curvature)
    spread_out(matrix, sums, gradient, curvature, score, information, scale)
    return total


@kernel
def observed_probability(eta: Floats, y: Floats) -> Floats:
    """(rows): a logistic model's probability of each y, which is expit(eta) if y is 1, and expit(-eta) if it is 0."""
    chance = np.empty(len(y))
    for i in range(len(y)):
        chance[i] = expit(eta[i] if y[i] > 0.0 else -eta[i])
    return chance


@kernel
def level_probabilities(x: Floats, beta: Floats) -> Floats:
    """(levels, rows): exp(x'b_k) / the sum over levels of exp(x'b_l), with b_0 = 0. x is (columns, rows)."""
    p, n = x.shape
    levels = 1 + len(beta) // p
    chance = np.zeros((levels, n))
    for level in range(1, levels):
        for j in range(p):
            add_multiple(chance[level], beta[(level - 1) * p + j], x[j])
    for i in range(n):
        top = total = 0.0
        for level in range(levels):
            top = max(top, chance[level, i])
        for level in range(levels):
            chance[level, i] = exp(chance[level, i] - top)
            total += chance[level, i]
        for level in range(levels):
            chance[level, i] /= total
    return chance


@likelihood(Multinomial)
@kernel
def _multinomial(
    problem: Multinomial, beta: Floats, score: Floats, information: Floats, scale: Floats
) -> float:
    x, y, weight = problem
    p, n = x.shape
    chance = level_probabilities(x, beta)
    terms = np.empty(n)
    product = np.empty(n)
    for a in range(1, len(chance)):
        for i in range(n):
            terms[i] = weight[i] * ((y[i] == a) - chance[a, i])
        for j in range(p):
            score[(a - 1) * p + j] = dot(x[j], terms)
        for b in range(1, a + 1):
            for i in range(n):
                terms[i] = weight[i] * chance[a, i] * ((a == b) - chance[b, i])
            for j in range(p):
                multiply(product, x[j], terms)
                for k in range(j + 1):
                    value = dot(x[k], product)
                    information[(a - 1) * p + j, (b - 1) * p + k] = value
                    information[(a - 1) * p + k, (b - 1) * p + j] = value
    for j in range(len(beta)):
        scale[j] = information[j, j]
    for i in range(n):
        terms[i] = math.log(chance[int(y[i]), i])
    return dot(weight, terms)
