"""Cancer among workers, when the registry that records it starts years after their hire.

Each logit has an independent Uniform(0, 1) added, as in the paper. The coefficients are those of its Table 2,
whose row labels are misaligned.
"""

import json
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cohortq.analysis.contrasts import contrasts, mean_times
from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.generators.base import Source, Truth
from cohortq.generators.declared import BuiltIn, Size
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Simulation

_YEARS = 20


class LeftFilteringParameters(Size):
    n: int = Field(default=50_000, ge=2, le=50_000_000)
    assignment: Literal["natural", "randomized"] = "natural"
    registry_max: float = Field(default=30, ge=0)
    p_w: float = Field(default=0.2, ge=0, le=1)
    p_susceptible: float = Field(default=0.1, ge=0, le=1)
    p_health: float = Field(default=0.3, ge=0, le=1)
    work_intercept: float = 3
    work_w: float = -0.1
    work_health: float = -0.5
    work_exposed: float = -1.5
    death_intercept: float = -5.5
    death_w: float = 1
    death_ever_exposed: float = 0.5
    death_cancer_years: float = 0.5
    exposure_intercept: float = -1.5
    exposure_w: float = -0.5
    exposure_exposed: float = 2.5
    cancer_intercept: float = -7
    cancer_w: float = 2
    cancer_exposed: float = 0.25
    cancer_ever_exposed: float = 0.2
    cancer_susceptible: float = 0.3
    cancer_health: float = 0.7


def _blurred(eta: str) -> str:
    """The mean of expit(eta + U)."""
    return f"log(1 + {np.e - 1!r} * expit({eta}))"


def _blur(eta: Any) -> Any:
    return np.logaddexp(0, eta + 1) - np.logaddexp(0, eta)


class LeftFiltering(BuiltIn):
    Parameters = LeftFilteringParameters
    keys = ()

    def __init__(
        self, parameters: LeftFilteringParameters, simulation: Simulation, source: Source | None = None
    ) -> None:
        self._parameters = parameters
        super().__init__(parameters, simulation)

    def equations(self) -> Mapping[str, Any]:
        work = "work_intercept + work_w * w + work_health * unwell + work_exposed * lag(exposed)"
        death = """death_intercept + death_w * w + death_ever_exposed * ever(lag(exposed))
            + death_cancer_years * cum(ill, lag=1)"""
        exposure = "where(t == 0, exposure_intercept + exposure_w * w, exposure_exposed * lag(exposed))"
        cancer = """cancer_intercept + cancer_w * w + cancer_exposed * exposed
            + cancer_ever_exposed * ever(lag(exposed))
            + cancer_susceptible * susceptible * ever(exposed) + cancer_health * unwell"""
        randomized = self._parameters.assignment == "randomized"
        return {
            "periods": _YEARS,
            "baseline": [
                {"name": "w", "bernoulli": "p_w"},
                {"name": "susceptible", "bernoulli": "p_susceptible", "unmeasured": True},
                {"name": "registry_start", "uniform": [0, "registry_max"]},
                {"name": "arm", "bernoulli": 0.5, "unmeasured": True},
            ],
            "variables": [
                {"name": "unwell", "bernoulli": "max(lag(unwell), p_health)", "unmeasured": True},
                {"name": "at_work", "bernoulli": f"lag(at_work, fill=1) * {_blurred(work)}"},
                {
                    "name": "exposed",
                    **(
                        {"value": "at_work * arm"}
                        if randomized
                        else {"bernoulli": f"at_work * {_blurred(exposure)}"}
                    ),
                },
                {"name": "ill", "bernoulli": f"max(lag(ill), {_blurred(cancer)})", "unmeasured": True},
            ],
            "outcomes": [
                {"name": "died", "hazard": _blurred(death)},
                # A cancer that began by the last whole year before the registry is never seen.
                {"name": "cancer", "hazard": "ill and not lag(ill) and t + 1 > floor(registry_start)"},
            ],
        }

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        columns = super().generate(random)
        return {
            name: columns[name]
            for name in ("id", "t", "w", "at_work", "exposed", "died", "cancer", "registry_start")
        }

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        """With no deaths, for the strategies that set `exposed` to 0 or to `at_work`."""
        if estimand.causes != ("cancer",) or estimand.reference is None:
            return {}
        known = [({"exposed": 0}, False), ({"exposed": "at_work"}, True)]
        strategies = json.loads(estimand.strategies)
        risks = {
            name: {"cancer": 1 - self._survival(on)}
            for name in strategies
            for rules, on in known
            if strategies[name] == rules
        }
        curves = contrasts(risks, estimand.reference)
        curves |= mean_times(risks, estimand.reference, int(estimand.rmst_from or 0))
        return {
            key._replace(time=k + 1.0): Truth(value)
            for key, curve in curves.items()
            for k, value in enumerate(curve.tolist())
            if value == value
        }

    def _survival(self, exposed_at_work: bool) -> Floats:
        """Exact, by recursion over W, S, having worked, health and work. Under either rule, exposure follows."""
        p = self._parameters
        rule = float(exposed_at_work)
        w, susceptible, worked, unwell, at_work = np.indices((2,) * 5)
        alive = np.where(w, p.p_w, 1 - p.p_w) * np.where(susceptible, p.p_susceptible, 1 - p.p_susceptible)
        alive = alive * (1 - worked) * (1 - unwell) * at_work
        survival = []
        for year in range(_YEARS):
            alive[..., 1, :] += p.p_health * alive[..., 0, :]
            alive[..., 0, :] *= 1 - p.p_health
            stays = _blur(
                p.work_intercept + p.work_w * w + p.work_health * unwell + p.work_exposed * rule * worked
            )
            alive[..., 0] += ((1 - stays) * alive)[..., 1]
            alive[..., 1] *= stays[..., 1]
            if year == 0:  # some leave before their first year, and are never exposed
                alive[:, :, 1, :, 1] = alive[:, :, 0, :, 1].copy()
                alive[:, :, 0, :, 1] = 0.0
            exposure = (
                p.cancer_exposed * at_work
                + (p.cancer_ever_exposed * (year > 0) + p.cancer_susceptible * susceptible) * worked
            )
            alive *= 1 - _blur(
                p.cancer_intercept + p.cancer_w * w + p.cancer_health * unwell + rule * exposure
            )
            survival.append(alive.sum())
        return np.array(survival)
