"""The variants of `cox`, `weibull`, `poisson` and `sace`."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import ON_PERIODS, design_variants
from calibration.weights import censoring, weighted_variants
from calibration.worlds import World


def spared(world: World) -> str | None:
    """A cause-specific hazard is among those whom the competing cause, which comes first, has spared."""
    return "other == 0" if world.shape == "competing cause" else None


def _adjusted(world: World) -> Keys:
    return {"event": "died", "model": "a + w + sick", "where": spared(world)}


def _subgroup(world: World) -> Keys:
    return {"model": "a + sick", "where": " and ".join(filter(None, ["w == 1", spared(world)]))}


def _hazard_regression(plain: Variant) -> Iterator[Variant]:
    yield plain
    yield plain.but("robust", {"robust": True})
    yield plain.but("strata", {"model": "a + sick", "strata": ["w"]})
    yield plain.but("a subgroup", _subgroup)
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield from weighted_variants(plain.but("", {"model": "a + w", "where": None}))
    yield from design_variants(plain, splits=True)


def recurring(world: World) -> Keys:
    """An attack can be put in a period, but not within a spell. So spells have deaths alone."""
    event = "died" if world.spells else "attack"
    return {"event": event, "model": "a + w + sick", "where": None, "recurrent": True}


def cox() -> Iterator[Variant]:
    plain = Variant(
        "cox", "plain", _adjusted, lambda world: Target({"quantity": "log_hr", "term": "a"}, world.effect)
    )
    yield from _hazard_regression(plain)
    heavy_ties = dict.fromkeys(ON_PERIODS, "tied with")
    yield plain.but("Breslow's ties", {"ties": "breslow"}, excuses=heavy_ties)
    yield plain.but("recurrent events", recurring, world={"measures": True})
    yield plain.but("with the test of proportionality", {"proportionality": True})
    yield plain.but("percentile bootstrap in strata", bootstrap={"replicates": 120, "strata": ["w"]})


def weibull() -> Iterator[Variant]:
    def target(world: World) -> Target:
        return Target({"quantity": "log_time_ratio", "term": "a"}, -world.effect)

    plain = Variant("weibull", "plain", _adjusted, target, excuses=dict.fromkeys(ON_PERIODS, "too coarse"))
    yield from _hazard_regression(plain)
    yield plain.but("its shape", target=lambda world: Target({"quantity": "shape"}, 1.0))


def poisson() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        model = "a * w * sick" if world.spells else "a + w + sick"
        return {"outcome": "died", "model": model, "where": spared(world)}

    def target(world: World) -> Target:
        return Target({"quantity": "log_rr", "term": "a"}, world.log_risk_ratio())

    def subgroup(world: World) -> Keys:
        return {"model": "a * sick", "where": " and ".join(filter(None, ["w == 0", spared(world)]))}

    def marginal(world: World) -> Keys:
        return {"model": "a * w", "where": None, "weights": censoring(world)}

    unequal = {"spells": "ignores person-time|needs one row per person and period|there is no column 't'"}
    plain = Variant("poisson", "plain", analysis, target, {"law": "risk ratio"}, excuses=unequal)
    yield plain
    yield plain.but("a subgroup", subgroup)
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield from design_variants(plain)
    for variant in weighted_variants(plain.but("", marginal)):
        if variant.world.get("exposure") in ("categorical", "normal"):
            variant = variant.but(variant.label, _as_one_row, target=_of_a_dose)
        yield variant.but(variant.label, excuses={} if variant.world.get("exposure") == "normal" else unequal)


def _as_one_row(world: World) -> Keys:
    """Over five periods a dose is no longer log-linear in the risk."""
    if world.shape != "one row a person":
        return {}
    return {"model": "C(a) * w" if world.exposure == "categorical" else "(a + I(a**2)) * w"}


def _of_a_dose(world: World) -> Target:
    if world.shape != "one row a person":
        return Target({"quantity": "log_rr", "term": "a"}, world.effect)
    if world.exposure == "categorical":
        return Target({"quantity": "log_rr", "term": "a[1]"}, world.log_risk_ratio())
    return Target({"quantity": "log_rr", "term": "a"}, world.log_risk_ratio(dose=1e-6) / 1e-6)


def sace() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        ways = ["other", "lost"] if world.shape == "competing cause" else ["lost"]
        models = [{"name": name, "model": "a + age + w"} for name in ways]
        return {"outcome": "ill", "model": "a + age + w", "censoring": models}

    excuses = {
        "periods": "one row a person",
        "spells": "one row a person",
        "varying end": "ignores person-time",
    }
    plain = Variant(
        "sace",
        "plain",
        analysis,
        lambda world: Target({"quantity": "log_rr", "term": "a"}, world.effect),
        {"law": "survey"},
        bootstrap=RESAMPLES,
        excuses=excuses,
    )
    yield plain
    yield plain.but("a subgroup", {"where": "age > -1"})
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield plain.but("sampling weights", data={"derive": {"sw": "1 + (age > 0)"}, "sampling_weight": "sw"})
    yield plain.but("clusters", data={"derive": {"pair": "id // 2"}, "cluster": "pair"})
    yield plain.but(
        "no continuous covariate",
        {"model": "a", "censoring": [{"name": "lost", "model": "a"}]},
        excuses={ANY_SHAPE: "need a continuous covariate"},
    )
