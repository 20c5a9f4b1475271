"""The healthy worker survivor effect at two time points (Naimi, Cole, Westreich and Richardson, 2011).

Baseline exposure x0 drives people out of work, and unmeasured health u keeps them in it and alive. Only those
at work can be exposed again. The paper prints both signs in the rate the other way round; these are the signs
that give its Table 1.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.generators.base import Generator, Source, Truth
from cohortq.kernels.distributions import mix, uniform
from cohortq.kernels.jit import lean
from cohortq.kernels.llvm import bits, from_bits, widen
from cohortq.kernels.vector import log
from cohortq.models.hazards import CoxModel, build_risk_sets
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Section, Simulation

_BLOCK = 8192
_STEPS = 50_000
_COLUMNS = ("id", "x0", "u", "at_work", "x1", "exposure", "time", "event")


class NonpositivityParameters(Section):
    n: int = Field(default=1000, ge=10, le=50_000_000)
    alpha: float = Field(default=2, ge=1e-6, le=1e6)  # hazard ratio of a unit of exposure
    beta: float = Field(default=9, ge=1e-6, le=1e6)  # odds ratio of x0 on leaving work
    gamma: float = Field(default=9, ge=1e-6, le=1e6)  # odds ratio of u on staying at work
    delta: float = Field(default=9, ge=1e-6, le=1e6)  # hazard ratio of lacking u
    event_proportion: float = Field(default=0.25, gt=0, le=1)
    truth: Literal["weighted", "randomized"] = "weighted"


@lean
def _live(table: Floats, key: int, before: int, stays: Floats, mean_times: Floats, randomized: bool) -> None:
    """Fill in `_COLUMNS` from x0 to time, for the people who follow `before` others."""
    widen()
    x0 = table[1]
    u = table[2]
    at_work = table[3]
    x1 = table[4]
    exposure = table[5]
    time = table[6]
    stay = (stays[0], stays[1], stays[2], stays[3])
    stream_key = np.uint64(key)
    for i in range(len(time)):
        coins = np.int64(mix(stream_key, np.uint64(3 * (before + i))) >> np.uint64(61))
        exposed = coins & 1 > 0
        healthy = coins & 2 > 0
        chance = (stay[3] if exposed else stay[2]) if healthy else (stay[1] if exposed else stay[0])
        stayed = uniform(stream_key, np.uint64(3 * (before + i) + 1)) < chance
        x0[i] = exposed
        u[i] = healthy
        at_work[i] = stayed
        x1[i] = (coins > 3) & (stayed | randomized)
    for i in range(len(time)):
        time[i] = -log(uniform(stream_key, np.uint64(3 * (before + i) + 2)))
    for i in range(len(time)):
        exposure[i] = x0[i] + x1[i]
        time[i] *= mean_times[np.uint64(exposure[i] + 3.0 * u[i])]


@lean
def _quantile(time: Floats, position: float) -> float:
    """Of positive times that are partitioned at `position`. Their bits sort as they do, and take SIMD."""
    widen()
    below = int(position)
    later = time[min(below + 1, len(time) - 1) :]
    least = bits(later[0])
    for i in range(len(later)):
        least = min(least, bits(later[i]))
    return float(time[below] + (position - below) * (from_bits(least) - time[below]))


@lean
def _censor(table: Floats, end: float) -> None:
    widen()
    id = table[0]
    time = table[6]
    event = table[7]
    for i in range(len(time)):
        id[i], time[i], event[i] = i + 1, min(time[i], end), time[i] <= end


def _key(random: np.random.Generator) -> int:
    return int(random.bit_generator.random_raw()) >> 1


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
        alpha, beta, gamma, delta = (
            math.log(ratio)
            for ratio in (parameters.alpha, parameters.beta, parameters.gamma, parameters.delta)
        )
        self._mean_times = np.exp([delta * u - alpha * exposure for u in (0, 1) for exposure in (0, 1, 2)])
        # This puts the four log odds in opposite pairs, so exactly half stay at work.
        theta = (beta - gamma) / 2
        self._stays = np.array(
            [1 / (1 + math.exp(beta * x0 - gamma * u - theta)) for u in (0, 1) for x0 in (0, 1)]
        )

    def _people(self, n: int, key: int, before: int, randomized: bool) -> Floats:
        """(`_COLUMNS`, n), before anybody is censored."""
        table = np.empty((len(_COLUMNS), n))
        _live(table, key, before, self._stays, self._mean_times, randomized)
        return table

    def _end_of_study(self, time: Floats) -> float:
        """The sample's `event_proportion` quantile. Reorders the times."""
        position = self._parameters.event_proportion * (len(time) - 1)
        time.partition(math.floor(position))
        return _quantile(time, position)

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        table = self._people(self._parameters.n, _key(random), 0, randomized=False)
        _censor(table, self._end_of_study(table[6].copy()))
        return {name: table[j] for j, name in enumerate(_COLUMNS)}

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
        log_hr = float(fit.beta[0])
        error = float(fit.standard_errors(np.arange(len(u)), np.eye(1))[0])
        return {
            Key("log_hr", outcome="event", term="exposure"): Truth(log_hr, error),
            Key("hr", outcome="event", term="exposure"): Truth(math.exp(log_hr), math.exp(log_hr) * error),
        }

    def _tabulate(self, n: int, random: np.random.Generator, randomized: bool) -> Ints:
        """Count n people by the step in which they die, u, x1 and x0. The step after the last is censoring.

        A Cox fit needs only the order of the deaths. Grouping them in so many steps moves it by about one
        part in _STEPS, far less than its Monte Carlo error, and leaves few rows to fit.
        """
        time = np.empty(n)
        kind = np.empty(n, np.int8)
        key = _key(random)
        for start in range(0, n, _BLOCK):
            _, x0, u, _, x1, _, times, _ = self._people(min(_BLOCK, n - start), key, start, randomized)
            time[start : start + _BLOCK] = times
            kind[start : start + _BLOCK] = 4 * u + 2 * x1 + x0
        died = time <= self._end_of_study(time.copy())
        dead = kind[died][time[died].argsort()]
        count = np.bincount(np.arange(len(dead)) * _STEPS // len(dead) * 8 + dead, minlength=8 * (_STEPS + 1))
        count[-8:] = np.bincount(kind[~died], minlength=8)
        return count.reshape(-1, 2, 2, 2)
