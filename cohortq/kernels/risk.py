"""From predicted hazards to the population's hazard."""

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.llvm import widen
from cohortq.kernels.matrix import Matrix, block_predictor, group_predictor
from cohortq.kernels.vector import expit


@lean
def _carry(future: Matrix, beta: Floats, base: Floats, count: Floats, work: Floats) -> None:
    widen()
    hazard = work[2]
    alive = work[3]
    periods = work.shape[1] - 1
    for person in range(len(count)):
        if count[person] == 0.0:
            continue
        length = future.starts[person + 1] - future.starts[person]
        block_predictor(future, beta, base, person, person + 1, hazard)
        for i in range(length):
            hazard[i] = expit(hazard[i])
        left = count[person]
        for i in range(0, length, 2):  # two periods at a time, which halves the chain of products
            alive[i], alive[i + 1] = left, left * (1.0 - hazard[i])
            left *= (1.0 - hazard[i]) * (1.0 - hazard[i + 1])
        events = work[0, periods - length :]
        at_risk = work[1, periods - length :]
        for i in range(length):
            at_risk[i] += alive[i]
            events[i] += alive[i] * hazard[i]


@kernel
def expected_events(future: Matrix, beta: Floats, count: Floats, periods: int) -> tuple[Floats, Floats]:
    """(periods) each: the events, sum of n S(v - 1) h(v), and the people at risk, sum of n S(v - 1).

    n is a person's `count`, h = expit(x'b) their hazard, and S the product of 1 - h since their entry. `future` has
    a row for each person and each period from their entry to the last of `periods`.
    """
    work = np.zeros((4, periods + 1))
    _carry(future, beta, group_predictor(future, beta), count, work)
    return work[0, :periods], work[1, :periods]
