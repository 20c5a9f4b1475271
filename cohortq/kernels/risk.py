"""From predicted hazards to the population's hazard."""

import numpy as np

from cohortq.arrays import Floats
from cohortq.kernels.jit import kernel
from cohortq.kernels.matrix import Matrix, block_predictor, group_predictor
from cohortq.kernels.vector import expit


@kernel
def expected_events(future: Matrix, beta: Floats, count: Floats, periods: int) -> tuple[Floats, Floats]:
    """The events and the people at risk in each period, when each person carries a survival probability.

    `future` has a row for each person and each period from their entry to the last of `periods`.
    """
    events, at_risk, hazard = np.zeros(periods), np.zeros(periods), np.empty(periods)
    base = group_predictor(future, beta)
    for person in range(len(count)):
        if count[person] == 0.0:
            continue
        length = future.starts[person + 1] - future.starts[person]
        block_predictor(future, beta, base, person, person + 1, hazard)
        for i in range(length):
            hazard[i] = expit(hazard[i])
        alive, dying, followed = count[person], events[periods - length :], at_risk[periods - length :]
        for i in range(length):
            followed[i] += alive
            dying[i] += alive * hazard[i]
            alive *= 1.0 - hazard[i]
    return events, at_risk
