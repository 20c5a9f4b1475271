"""The healthy worker survivor effect at two time points (Naimi, Cole, Westreich and Richardson, 2011).

Baseline exposure x0 drives people out of work, and unmeasured health u keeps them in it and alive. Only those
at work can be exposed again. The paper prints both signs in the rate the other way round; these are the signs
that give its Table 1.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from cohortq.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.generators.base import Estimand, Generator, Source, Truth
from cohortq.models.hazards import CoxModel, build_risk_sets
from cohortq.results import Key
from cohortq.spec.schema import Section, Simulation

_BLOCK = 8192
_STEPS = 50_000


class NonpositivityParameters(Section):
    n: int = Field(default=1000, ge=10, le=50_000_000)
    alpha: float = Field(default=2, ge=1e-6, le=1e6)  # hazard ratio of a unit of exposure
    beta: float = Field(default=9, ge=1e-6, le=1e6)  # odds ratio of x0 on leaving work
    gamma: float = Field(default=9, ge=1e-6, le=1e6)  # odds ratio of u on staying at work
    delta: float = Field(default=9, ge=1e-6, le=1e6)  # hazard ratio of lacking u
    event_proportion: float = Field(default=0.25, gt=0, le=1)
    truth: Literal["weighted", "randomized"] = "weighted"


class Nonpositivity(Generator):
    Parameters = NonpositivityParameters
    shape = {"id": "id", "exit": "time"}

    def __init__(
        self,
        parameters: NonpositivityParameters,
        simulation: Simulation | None = None,
        source: Source | None = None,
    ) -> None:
        self._parameters = parameters
        self._alpha, beta, gamma, self._delta = (
            math.log(ratio)
            for ratio in (parameters.alpha, parameters.beta, parameters.gamma, parameters.delta)
        )
        # This puts the four log odds in opposite pairs, so exactly half stay at work.
        theta = (beta - gamma) / 2
        self._stays = np.array(
            [1 / (1 + math.exp(beta * x0 - gamma * u - theta)) for u in (0, 1) for x0 in (0, 1)]
        )

    def _people(self, n: int, random: np.random.Generator, randomized: bool) -> dict[str, Floats]:
        draws = random.random((4, n))
        x0, u, coin = (draws[:3] < 0.5).astype(float)
        at_work = (draws[3] < self._stays[(x0 + 2 * u).astype(np.int64)]).astype(float)
        x1 = coin if randomized else coin * at_work
        exposure = x0 + x1
        time = random.standard_exponential(n) * np.exp(self._delta * u - self._alpha * exposure)
        return {"x0": x0, "u": u, "at_work": at_work, "x1": x1, "exposure": exposure, "time": time}

    def _end_of_study(self, time: Floats) -> float:
        """The sample's `event_proportion` quantile."""
        position = self._parameters.event_proportion * (len(time) - 1)
        below = math.floor(position)
        ordered = np.partition(time, below)
        above = ordered[below + 1 :].min() if below + 1 < len(time) else ordered[below]
        return float(ordered[below] + (position - below) * (above - ordered[below]))

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        people = self._people(self._parameters.n, random, randomized=False)
        time, end = people["time"], self._end_of_study(people["time"])
        ids = np.arange(1.0, len(time) + 1)
        return {"id": ids, **people, "time": np.minimum(time, end), "event": (time <= end).astype(float)}

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        """A Cox fit on n people, weighted by P(x1) / P(x1 | u), or unweighted with x1 decided by a coin."""
        randomized = self._parameters.truth == "randomized"
        count = self._tabulate(n, random, randomized)
        step, u, x1, x0 = np.nonzero(count)
        cells = count.sum(axis=(0, 3))
        expected = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / n
        weight = np.ones(len(u)) if randomized else expected[u, x1] / cells[u, x1]
        sets = build_risk_sets(np.zeros(len(u)), step.astype(float) + 1, step < _STEPS)
        model = CoxModel((x0 + x1).astype(float)[np.newaxis], sets, efron=False)
        fit = model.fit(count[step, u, x1, x0].astype(float), weight)
        if not fit.maximum.converged or fit.maximum.infinite.any():
            raise EstimationError("the true hazard ratio is infinite in this sample. Raise truth_n.")
        log_hr, error = float(fit.beta[0]), float(fit.standard_errors(np.arange(len(u) + 1))[0])
        return {
            Key("log_hr", outcome="event", term="exposure"): Truth(log_hr, error),
            Key("hr", outcome="event", term="exposure"): Truth(math.exp(log_hr), math.exp(log_hr) * error),
        }

    def _tabulate(self, n: int, random: np.random.Generator, randomized: bool) -> Ints:
        """Count n people by the step in which they die, u, x1 and x0. The step after the last is censoring.

        A Cox fit needs only the order of the deaths. Grouping them in so many steps moves it by about one
        part in _STEPS, far less than its Monte Carlo error, and leaves few rows to fit.
        """
        time, kind = np.empty(n), np.empty(n, np.int8)
        for start in range(0, n, _BLOCK):
            people = self._people(min(_BLOCK, n - start), random, randomized)
            time[start : start + _BLOCK] = people["time"]
            kind[start : start + _BLOCK] = 4 * people["u"] + 2 * people["x1"] + people["x0"]
        died = time <= self._end_of_study(time)
        dead = kind[died][time[died].argsort()]
        count = np.bincount(np.arange(len(dead)) * _STEPS // len(dead) * 8 + dead, minlength=8 * (_STEPS + 1))
        count[-8:] = np.bincount(kind[~died], minlength=8)
        return count.reshape(-1, 2, 2, 2)
