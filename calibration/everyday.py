"""The variants of `linear`, `logistic` and `rates`."""

import math
from collections.abc import Iterator
from itertools import product

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import ON_PERIODS, design_variants
from calibration.regressions import recurring, spared
from calibration.weights import weighted_variants
from calibration.worlds import INTERCEPT, World


def _of_a_measure(method: str, outcome: str, quantity: str) -> Iterator[Variant]:
    plain = Variant(
        method,
        "plain",
        lambda world: {"outcome": outcome, "model": "a + w + sick"},
        lambda world: Target({"quantity": quantity, "term": "a"}, world.effect),
        {"measures": True},
    )
    yield plain
    yield plain.but("first rows, with the model's own errors", lambda world: {"where": world.first_row})
    yield plain.but("robust", {"robust": True})
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield from design_variants(plain)
    for variant in weighted_variants(plain.but("", {"model": "a + w"})):
        # `y` is new in each period, so every spell is one period long.
        needs_time = variant.world.get("exposure") == "at visits"
        yield variant.but(variant.label, excuses={} if needs_time else {"spells": ""})


def linear() -> Iterator[Variant]:
    return _of_a_measure("linear", "y", "coefficient")


def logistic() -> Iterator[Variant]:
    return _of_a_measure("logistic", "ill", "log_or")


def _true_rates() -> Keys:
    """Of the unexposed, per 1,000. They are the same at each age."""
    rows = list(product((40.0, 42.0), (0.0, 1.0), (0.0, 1.0)))
    table = dict(zip(("age", "w", "sick"), map(list, zip(*rows, strict=True)), strict=True))
    table["deaths"] = [1000 * math.exp(INTERCEPT + 0.6 * w + 0.6 * sick) for _, w, sick in rows]
    return {"table": table, "rate": "deaths", "per": 1000, "beyond": "last", "match": ["w", "sick"]}


def rates() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        scales = {"scales": {"age": "40 + t + registered"}, "cuts": {"age": [40, 42, 44]}}
        return {"event": "died", "model": "a + w + sick + age", "where": spared(world), **scales}

    def coefficient(world: World) -> Target:
        return Target({"quantity": "log_rate_ratio", "term": "a"}, world.effect)

    def smr(world: World) -> Target:
        return Target({"quantity": "smr", "term": "a=1"}, math.exp(world.effect))

    def excess(world: World) -> Target:
        return Target({"quantity": "excess_rate_ratio"}, math.expm1(world.effect))

    plain = Variant("rates", "plain", analysis, coefficient, {"law": "rate ratio"})
    of_smr = plain.but("an SMR", {"model": None, "expected": _true_rates(), "by": ["a"]}, target=smr)
    of_excess = plain.but("an excess rate", {"model": "w + sick", "excess": "a"}, target=excess)
    yield from (plain, of_smr, of_excess)
    yield plain.but("robust", {"robust": True})
    yield plain.but(
        "breaks within a period",
        {"scales": {"age": "40 + t + registered / 3"}},
        excuses=dict.fromkeys(ON_PERIODS, "passes a break"),
    )
    yield plain.but("a model of the SMR", {"model": "a", "expected": _true_rates()})
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield plain.but("recurrent events", recurring, world={"measures": True})
    yield of_excess.but("an excess rate, with a bootstrap", bootstrap=RESAMPLES)
    yield from design_variants(plain, splits=True)
    for base in (of_smr, of_excess):
        for variant in design_variants(base, splits=True):
            # A ratio's mean is above its truth while the independent units are few.
            larger = {ANY_SHAPE: 4} if "cluster" in variant.data else {}
            yield variant.but(f"{base.label}, {variant.label}", larger=larger)
    yield from weighted_variants(plain.but("", {"model": "a + w", "where": None}))
