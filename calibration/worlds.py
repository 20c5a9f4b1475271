"""The processes that make the data, as `[simulation]` tables of the `declared` generator.

In each period sickness comes first, then exposure `a`, any mediator `m`, loss, a competing death, and `died`.
`w` is a fixed cause of exposure and of death. Exposure makes people sick, and sickness raises exposure.
"""

import math
from dataclasses import dataclass
from typing import Any

from scipy.special import expit

PERIODS = 5
SHAPES = ("periods", "delayed entry", "varying end", "competing cause", "loss", "spells", "one row a person")
INTERCEPT = -3.0

# Each law's rate in a period, from a linear predictor that then has a known meaning.
_RATES = {
    "hazard ratio": "exp({})",
    "odds ratio": "log(1 + exp({}))",
    "risk ratio": "-log(1 - exp({}))",
}
# The probability of dying in a period, among all who entered, under which a cumulative model's blip holds exactly.
_INCIDENCES = {"declining blip": "scale * exp(effect * a)", "constant blip": "scale * exp(effect * cum(a))"}
_URGE = {"name": "urge", "uniform": [0, 1], "unmeasured": True}
_TRUNCATED = "where(try1 > 0, try1, where(try2 > 0, try2, where(try3 > 0, try3, abs(try4))))"
_MEDIATORS: dict[str, list[dict[str, Any]]] = {
    "binary": [{"bernoulli": "expit(-1 + 2 * effect * a + 0.5 * w)"}],
    "absorbing": [{"bernoulli": "expit(-2 + 2 * effect * a)", "where": "lag(m) == 0", "otherwise": 1}],
    "categorical": [{"categorical": [1, "exp(-0.5 + effect * a)", "exp(-1 + 2 * effect * a)"]}],
    "normal": [{"normal": ["effect * a + 0.5 * w", 1]}],
    "lognormal": [{"lognormal": ["-0.5 + effect * a", 0.5]}],
    "count": [{"poisson": "exp(-0.5 + effect * a)"}],
    "truncated_normal": [
        *({"name": f"try{k}", "normal": ["1 + effect * a", 1], "unmeasured": True} for k in range(1, 5)),
        {"value": _TRUNCATED},
    ],
    "zero_inflated": [
        {"name": "any", "bernoulli": "expit(2 * effect * a - w)", "unmeasured": True},
        {"lognormal": ["-0.5 + effect * a", 0.5], "where": "any == 1"},
    ],
    "when sick": [{"normal": ["1 + effect * a", 1], "where": "sick == 1", "otherwise": -1}],
    "value": [{"value": "a * sick"}],
}


@dataclass(frozen=True)
class World:
    shape: str
    effect: float
    law: str = "hazard ratio"
    # "measured": sickness raises the rate. "frailty": it only foretells a short life, which no analysis can see.
    confounding: str = "measured"
    exposure: str = "binary"  # or absorbing, at visits, categorical, normal, uneven
    fixed: bool = False  # whether sickness and exposure are decided once
    mediator: str | None = None
    missing: bool = False  # whether `w` is missing for some, completely at random
    modifier: str | None = None  # a column that doubles the effect where it is 1
    measures: bool = False  # whether each row has outcomes that end nothing: `y`, `ill` and `attack`
    curved: bool = False  # whether both ends of `z` raise exposure and death, which no straight line can show
    # These three need exposure to be decided once.
    sampled: bool = False  # the frail exposed are likelier to be in the study, as `sw` says
    clustered: bool = False  # people in fives share their lifetime, and their readiness to be exposed
    known_weights: bool = False  # `ipw` is the true weight of exposure
    share_with_w: float = 0.5
    drive_of_end: float = 0.5  # under a varying end: the log odds ratio of exposure for one more period

    @property
    def once(self) -> bool:
        return self.fixed or self.shape == "one row a person"

    @property
    def spells(self) -> bool:
        return self.shape in ("spells", "one row a person")

    @property
    def remembers(self) -> bool:
        """Whether exposure depends on its own past, which an analysis of spells could not read."""
        return not self.once and not self.spells

    @property
    def causes_of_exposure(self) -> str:
        """The right formula for a model of exposure."""
        past = " + lag(a)" if self.remembers and self.exposure != "absorbing" else ""
        return f"sick + w{past}" + " + end" * (self.shape == "varying end")

    @property
    def first_row(self) -> str:
        return "entry == first(entry)" if self.spells else "t == first(t)"

    def simulation(self) -> dict[str, Any]:
        if self.law == "survey":
            return self._survey()
        decided = [self._sickness(), self._exposure(), *self._mediator()]
        # These need no new draw in each period. Among `variables`, they follow a strategy's exposure.
        later = [decided.pop()] if self.mediator in ("value", "absorbing") else []
        decided += self._measures() + self._design()
        baseline = self._baseline()
        shared = [baseline.pop(0), baseline.pop(0), _URGE] if self.clustered else []
        table = {
            "generator": "declared",
            "periods": PERIODS,
            "parameters": {"effect": self.effect},
            **({"cluster_size": 5, "per_cluster": shared} if shared else {}),
            "baseline": baseline + decided * self.once,
            "variables": decided * (not self.once) + later + self._time_of_death(),
            "outcomes": [{"name": "died", "hazard": self._hazard()}],
        }
        return table | self._follow_up(table)

    def _baseline(self) -> list[dict[str, Any]]:
        return [
            {"name": "lifetime", "exponential": 1, "unmeasured": True},
            {"name": "weak", "bernoulli": 0.3, "unmeasured": True},
            {
                "name": "frail",
                "value": "weak" if self.law in _INCIDENCES or self.measures else "lifetime < 0.35",
                "unmeasured": True,
            },
            {"name": "true_w", "bernoulli": self.share_with_w, "unmeasured": True},
            {"name": "gap", "bernoulli": 0.15 * self.missing, "unmeasured": True},
            {"name": "w", "value": "where(gap, log(-1), true_w)"},
            {"name": "luck", "uniform": [0, 3], "unmeasured": True},
            {"name": "end", "value": "3 + floor(luck)" if self.shape == "varying end" else PERIODS},
            {"name": "registered", "categorical": [2, 1, 1]},
            *[{"name": "z", "uniform": [-2, 2]}] * self.curved,
        ]

    def _sickness(self) -> dict[str, Any]:
        frailty = " + 1.5 * frail" * (self.confounding == "frailty")
        feedback = " + effect * lag(a)" * self.remembers
        return {"name": "sick", "bernoulli": f"expit(-1{frailty}{feedback})"}

    @property
    def _drive(self) -> str:
        of_end = f" + {self.drive_of_end} * (end - 4)" * (self.shape == "varying end")
        return "0.7 * sick + 0.5 * true_w" + of_end + " + 1.5 * (abs(z) > 1) - 0.75" * self.curved

    def share_with_w_of_exposed(self) -> float:
        """Where a binary exposure is decided once, and sickness says nothing of frailty."""
        ends = (-1, 0, 1) if self.shape == "varying end" else (0,)
        sickness = {0: 1 - expit(-1), 1: expit(-1)}
        exposed = [
            sum(
                p * expit(-0.8 + 0.7 * sick + 0.5 * w + self.drive_of_end * end)
                for sick, p in sickness.items()
                for end in ends
            )
            for w in (0, 1)
        ]
        return exposed[1] / sum(exposed)

    def mean_difference(self, outcome: str) -> float:
        """Of `y` or `ill` in the last period, between always and never exposed, under measured confounding."""

        def mean(a: int) -> float:
            sick = expit(-1 + self.effect * a * self.remembers)
            predictors = [
                (0.5 * p, self.effect * a + 0.6 * w + 0.6 * s)
                for w in (0, 1)
                for s, p in ((0, 1 - sick), (1, sick))
            ]
            return sum(p * (eta if outcome == "y" else expit(eta - 1)) for p, eta in predictors)

        return mean(1) - mean(0)

    def _measures(self) -> list[dict[str, Any]]:
        """The weak differ in each, by an amount whose mean is 0."""
        predictor = "effect * a + 0.6 * true_w" + " + 0.6 * sick" * (self.confounding == "measured")
        return [
            {"name": "chance", "value": f"expit(-1 + {predictor})", "unmeasured": True},
            {"name": "y", "normal": [f"{predictor} + weak - 0.3", 1]},
            {"name": "ill", "bernoulli": "chance + chance * (1 - chance) * (weak - 0.3)"},
            {"name": "attack", "bernoulli": "exp(-4 + effect * a + 0.6 * true_w) * (0.25 + 2.5 * weak)"},
        ] * self.measures

    def _design(self) -> list[dict[str, Any]]:
        exposed = f"expit(-0.8 + {self._drive})"
        sampling = [
            {"name": "sw", "value": "where(frail and a, 1.1, 2)"},
            {"name": "sampled", "bernoulli": "1 / sw"},
        ]
        weights = [{"name": "ipw", "value": f"1 / where(a, {exposed}, 1 - {exposed})"}]
        return sampling * self.sampled + weights * self.known_weights

    def _exposure(self) -> dict[str, Any]:
        drive = self._drive
        if self.clustered:
            return {"name": "a", "value": f"urge < expit(-0.8 + {drive})"}
        with_past = drive + " + 0.7 * lag(a)" * self.remembers
        distribution: dict[str, Any] = {
            "binary": {"bernoulli": f"expit(-0.8 + {with_past})"},
            "absorbing": {"bernoulli": f"expit(-1.5 + {drive})"},
            "at visits": {"bernoulli": f"expit(-0.8 + {with_past})"},
            "categorical": {
                "categorical": [1, f"exp(-0.5 + 0.5 * ({with_past}))", f"exp(-1 + 0.7 * ({with_past}))"]
            },
            "normal": {"normal": [f"0.3 * ({with_past})", 1]},
            "uneven": {"uniform": [f"0.3 * ({with_past})", f"0.3 * ({with_past}) + 0.3 + 2 * true_w"]},
        }[self.exposure]
        if self.exposure == "absorbing" and not self.once:
            distribution |= {"where": "lag(a) == 0", "otherwise": 1}
        if self.exposure == "at visits" and not self.once:
            distribution |= {"where": "t % 2 == 0", "otherwise": "lag(a)"}
        return {"name": "a", **distribution}

    def _mediator(self) -> list[dict[str, Any]]:
        steps = [] if self.mediator is None else _MEDIATORS[self.mediator]
        return [{"name": "m", **step} for step in steps]

    def _rate(self) -> str:
        predictor = f"{INTERCEPT} + {self._effect} + 0.6 * true_w"
        predictor += " + 0.6 * sick" * (self.confounding == "measured")
        predictor += " + 1.2 * (abs(z) > 1)" * self.curved
        predictor += " + 0.3 * m" * (self.mediator is not None)
        of_rates = (
            "hazard ratio" if self.spells else "risk ratio"
        )  # a period is one unit, even with a death in it
        return _RATES[of_rates if self.law == "rate ratio" else self.law].format(predictor)

    @property
    def _effect(self) -> str:
        return "effect * a" if self.modifier is None else f"effect * a * (1 + {self.modifier})"

    def _time_of_death(self) -> list[dict[str, Any]]:
        """Death comes when the rate's integral from entry reaches an exponential lifetime."""
        if self.law in _INCIDENCES:
            return [
                {"name": "scale", "value": "0.02 * (1 + frail + 0.5 * true_w)", "unmeasured": True},
                {
                    "name": "incidence",
                    "value": _INCIDENCES[self.law].replace("effect * a", self._effect),
                    "unmeasured": True,
                },
            ]
        return [
            {"name": "rate", "value": self._rate(), "unmeasured": True},
            {"name": "when", "value": "t + (lifetime - cum(rate, lag=1)) / rate"},
        ]

    def _hazard(self) -> str:
        return "incidence / (1 - cum(incidence, lag=1))" if self.law in _INCIDENCES else "when <= t + 1"

    def _follow_up(self, table: dict[str, Any]) -> dict[str, Any]:
        leaving = "expit(-3.2 + sick + 0.5 * true_w + 0.3 * a)"
        if self.spells:
            exact = {} if self.law in _INCIDENCES else {"event_time": "when"}
            cuts = [{"name": "shift", "bernoulli": 0.5}] if self.shape == "spells" and self.once else []
            return {"spells": True, "variables": [*table["variables"], *cuts], **exact}
        return {
            "periods": {},
            "delayed entry": {"start": "luck"},
            "varying end": {"while": "t < end"},
            "competing cause": {"outcomes": [{"name": "other", "hazard": leaving}, *table["outcomes"]]},
            "loss": {"censoring": [{"name": "lost", "hazard": leaving}]},
        }[self.shape]

    def log_risk_ratio(self, dose: float = 1.0) -> float:
        """Under the law "risk ratio", where `w` and `sick` are 0: of a period, or of all for one row a person."""
        if not self.spells:
            return self.effect
        risks = [1 - (1 - math.exp(INTERCEPT + self.effect * a)) ** PERIODS for a in (0, dose)]
        return math.log(risks[1] / risks[0])

    def _survey(self) -> dict[str, Any]:
        """An outcome that is measured once, in those who stay. Exposure and age drive both it and leaving."""
        table: dict[str, Any] = {
            "generator": "declared",
            "periods": 1,
            "parameters": {"effect": self.effect},
            "baseline": [
                {"name": "age", "normal": [0, 1]},
                {"name": "true_w", "bernoulli": 0.5, "unmeasured": True},
                {"name": "gap", "bernoulli": 0.15 * self.missing, "unmeasured": True},
                {"name": "w", "value": "where(gap, log(-1), true_w)"},
                {"name": "a", "bernoulli": "expit(0.5 * age)"},
                {
                    "name": "other",
                    "bernoulli": "expit(-2 + age + 0.5 * a) * " + str(int(self.shape == "competing cause")),
                },
                {"name": "lost", "bernoulli": "(1 - other) * expit(-1 + age + 0.5 * a + 0.5 * true_w)"},
                {"name": "ill", "bernoulli": "min(1, exp(-2 + effect * a + 0.2 * age + 0.3 * true_w))"},
            ],
        }
        if self.shape == "varying end":
            stays = [{"name": "end", "uniform": [0.2, 1]}]
            ending = {"outcomes": [{"name": "ended", "hazard": 1}], "event_time": "end"}
            return table | {"spells": True, "variables": stays, **ending}
        if self.shape == "delayed entry":
            return table | {"spells": True, "periods": 3, "start": "1 + (age > 0)", "while": "t == first(t)"}
        if self.shape in ("periods", "spells"):
            return table | {
                "periods": 3,
                "spells": self.shape == "spells",
                "variables": [{"name": "shift", "bernoulli": 0.5}],
            }
        return table | {"spells": True}
