"""The variants of `standardization`, `weighted_km` and `gformula`."""

from collections.abc import Iterator
from functools import partial

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import design_variants
from calibration.weights import (
    EXPOSURE_WEIGHTS,
    IN_THE_EXPOSED,
    UNEQUAL_SPELLS,
    censoring,
    exposure,
    weighted_variants,
)
from calibration.worlds import PERIODS, SHAPES, World

_STATIC = {"strategies": {"never": {"a": 0}, "other": {"a": 1}}, "reference": "never", "times": [PERIODS]}
_DIFFERENCE = {
    "quantity": "risk_difference",
    "strategy": "other",
    "outcome": "died",
    "term": "",
    "time": PERIODS,
}
_CONTINUOUS = {
    "normal": {},
    "lognormal": {},
    "truncated_normal": {"lower": 0.0, "upper": 99.0},
    "zero_inflated": {"zero_model": "a"},
}
_FEW_FOLLOWERS = "almost no followers|its interval is often too narrow"
_NATURAL = {**_DIFFERENCE, "quantity": "risk", "strategy": "natural"}


def _difference(world: World) -> Target:
    return Target(_DIFFERENCE)


def _where_w(world: World) -> Target:
    return Target(_DIFFERENCE, borrowed=(_DIFFERENCE, {"share_with_w": 1.0}))


def _in_level_of_w(world: World) -> Target:
    return Target({**_DIFFERENCE, "term": "w=1"}, borrowed=(_DIFFERENCE, {"share_with_w": 1.0}))


def _in_the_exposed(world: World) -> Target:
    return Target(
        _DIFFERENCE, borrowed=(_DIFFERENCE, {"share_with_w": float(world.share_with_w_of_exposed())})
    )


def _mean_difference(outcome: str, **keys: object):
    row = {"quantity": "mean_difference", "strategy": "other", "outcome": outcome, **keys}
    return lambda world: Target(row, world.mean_difference(outcome))


def _of_y(world: World) -> Keys:
    return {"event": None, "times": None, "weights": [], "outcome": "y", "where": world.first_row}


def _observed_risk(world: World) -> Target:
    return Target({**_NATURAL, "quantity": "observed_risk"}, borrowed=(_NATURAL, {}))


def _rule(rule: object, reference: str = "never") -> Keys:
    return {"strategies": {"never": {"a": 0}, "other": {"a": rule}}, "reference": reference}


def standardization() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        return {"event": "died", "model": "a + w + sick", "weights": censoring(world), **_STATIC}

    world = {"law": "odds ratio", "fixed": True}
    plain = Variant("standardization", "plain", analysis, _difference, world, bootstrap=RESAMPLES)
    yield plain
    yield plain.but("a rule that reads its own variable", _rule("a and not sick", "natural"))
    yield plain.but("a subgroup", {"where": "w == 1"}, target=_where_w)
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield plain.but("the observed risk", target=_observed_risk)
    yield plain.but("subgroups", {"subgroups": ["w"]}, target=_in_level_of_w)
    yield plain.but("means", _of_y, world={"measures": True}, target=_mean_difference("y"))
    yield plain.but(
        "means of 0 and 1",
        lambda world: _of_y(world) | {"outcome": "ill"},
        world={"measures": True},
        target=_mean_difference("ill"),
    )
    yield from design_variants(plain)
    for variant in weighted_variants(plain.but("", {"model": "a + w"})):
        refused = {ANY_SHAPE: "give subgroups"} if variant.label == IN_THE_EXPOSED else {}
        yield variant.but(variant.label, excuses=refused)
    marginal = plain.but(
        "", lambda world: {"model": "a + w", "weights": [exposure(world), *censoring(world)]}
    )
    yield marginal.but(
        "weights, and a rule that reads its own variable",
        _rule("a and w"),
        excuses={ANY_SHAPE: "each person's own 'a'"},
    )
    yield marginal.but(
        "weights, and a rule that reads a confounder",
        _rule("sick"),
        excuses={ANY_SHAPE: "which `model` lacks"},
    )


def weighted_km() -> Iterator[Variant]:
    def unweighted(world: World) -> Keys:
        competing = ["other"] if world.shape == "competing cause" else []
        weights = censoring(world, competing_too=False)
        return {"event": "died", "competing": competing, "weights": weights, "times": [PERIODS]}

    def weighted(world: World) -> Keys:
        return {"weights": [exposure(world), *censoring(world, competing_too=False)], **_STATIC}

    def area(quantity: str):
        def target(world: World) -> Target:
            competes = world.shape == "competing cause"
            if quantity == "time_lost_difference" and competes:
                return Target({**_DIFFERENCE, "quantity": quantity})
            keys = {
                **_DIFFERENCE,
                "quantity": "rmst_difference",
                "outcome": "all_causes" if competes else "died",
            }
            return Target(_DIFFERENCE if world.spells else keys)  # the generator has no exact areas

        return target

    natural = Variant("weighted_km", "the natural course", unweighted, lambda world: Target(_NATURAL))
    yield natural
    yield natural.but("the Aalen filter", lambda world: {"observed": _registered(world)})
    yield natural.but(
        "few followers",
        weighted,
        world={"exposure": "categorical"},
        target=_difference,
        excuses={shape: _FEW_FOLLOWERS for shape in SHAPES if shape not in ("spells", "one row a person")}
        | {"spells": UNEQUAL_SPELLS},
    )
    # Only a third are followed to the last period, and enough of them must follow each strategy.
    natural = natural.but("", world={"drive_of_end": 0.1}, larger={"varying end": 4})
    plain = natural.but("", weighted, target=_difference, excuses={"spells": UNEQUAL_SPELLS})
    yield plain.but("a bootstrap", bootstrap=RESAMPLES)
    yield plain.but("a dynamic rule", _rule("sick"))
    yield plain.but(
        "wrong weight models",
        lambda world: {"weights": [exposure(world, model="1"), *censoring(world, competing_too=False)]},
        claim="biased",
    )
    yield plain.but("a rule that reads its own variable", _rule("a and not sick", "natural"))
    yield plain.but(
        "a shift", _rule("min(a + 1, 2)", "natural"), world={"exposure": "categorical"}, effect=0.3
    )
    yield plain.but("a grace period", _grace_period, world={"exposure": "absorbing"})
    yield plain.but(
        "a shift of a dose",
        lambda world: {**_rule("a + 1"), "weights": [exposure(world, type="normal")]},
        world={"exposure": "normal"},
        excuses={ANY_SHAPE: "takes this one as continuous"},
    )
    yield plain.but("a subgroup", {"where": "w == 1"}, target=_where_w)
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield plain.but("time lost", target=area("time_lost_difference"))
    yield plain.but("rmst_from", {"rmst_from": 2}, target=area("rmst_difference"))
    groups = {**_DIFFERENCE, "strategy": "a=1"}
    yield plain.but(
        "groups",
        {"by": ["a"], "strategies": None, "reference": "a=0"},
        world={"fixed": True},
        excuses={"spells": ""},
        target=lambda world: Target(groups, borrowed=(_DIFFERENCE, {})),
    )
    yield from design_variants(plain.but("", excuses={"spells": ""}), splits=True)
    for variant in weighted_variants(natural.but("", _STATIC, target=_difference), competing_too=False):
        if variant.label == IN_THE_EXPOSED:
            variant = variant.but(variant.label, target=_in_the_exposed)
        if variant.world.get("exposure") == "at visits":
            variant = variant.but(variant.label, _from_first_visit)
        if variant.world.get("exposure") == "categorical":
            variant = variant.but(variant.label, larger={ANY_SHAPE: 5, "varying end": 15})
        if variant.world.get("exposure") == "normal":
            variant = variant.but(
                variant.label, excuses={ANY_SHAPE: "A density cannot weight them|nobody follows"}
            )
        yield variant


def _registered(world: World) -> str:
    return "registered < 2" if world.spells else "t >= registered"


def _grace_period(world: World) -> Keys:
    weights = [exposure(world, type="absorbing"), *censoring(world, competing_too=False)]
    return {**_rule("a or w" if world.once else "where(t >= 2, 1, a)"), "weights": weights}


def _from_first_visit(world: World) -> Keys:
    if world.once:
        return {}
    weights = [exposure(world, where="t % 2 == 0"), *censoring(world, competing_too=False)]
    return {**_rule("where(t % 2 == 0, 1, lag(a))"), "weights": weights}


def _models(world: World, mediator: Keys | None = None, **of_outcome: object) -> Keys:
    """The right models. What is decided once is not drawn: it is as observed, or as the strategy sets it."""
    kind = "normal" if world.exposure == "normal" else "binary"
    variables = [
        {"name": "sick", "type": "binary", "model": "lag(a)"},
        {"name": "a", "type": kind, "model": world.causes_of_exposure},
        *([{"name": "m", **mediator}] if mediator else []),
    ]
    died = {"name": "died", "model": "a + w + sick" + " + m" * bool(mediator), **of_outcome}
    other = [{"name": "other", "model": "a + w + sick"}] * (world.shape == "competing cause")
    outcomes = [*other, {key: value for key, value in died.items() if value is not None}]
    return {"variables": [] if world.once else variables, "outcomes": outcomes}


def _at_the_end(outcome: str, kind: str, world: World) -> Keys:
    return {
        "outcomes": [{"name": outcome, "type": kind, "at": PERIODS, "model": "a * w * sick"}],
        "times": None,
    }


def gformula() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        follow = "t < end" if world.shape == "varying end" else None
        return {**_models(world), **_STATIC, "while": follow, "samples": 1000, "keep": 0}

    plain = Variant("gformula", "plain", analysis, _difference, {"law": "odds ratio"}, bootstrap=RESAMPLES)

    def mediated(label: str, mediator: str, **keys: object) -> Variant:
        def in_world(world: World) -> Keys:
            return (
                _models(world, keys)
                if not world.once
                else {**_models(world), "variables": [{"name": "m", **keys}]}
            )

        # With one row a person, the mediator never changes, and so cannot be drawn anew in each period.
        once = (
            {"one row a person": "never changes within a person"}
            if mediator not in ("value", "absorbing")
            else {}
        )
        return plain.but(label, in_world, world={"mediator": mediator}, excuses=once)

    yield plain
    yield plain.but("the first period simulated", {"first_period": "simulated"})
    yield mediated("a binary mediator", "binary", type="binary", model="a + w", first_period="simulated")
    for kind in ("absorbing", "categorical", "lognormal", "count"):
        yield mediated(f"a mediator: {kind}", kind, type=kind, model="a")
    yield mediated("a normal mediator, not clipped", "normal", type="normal", model="a + w", clip=False)
    yield mediated(
        "a truncated mediator", "truncated_normal", type="truncated_normal", model="a", lower=0.0, upper=99.0
    )
    yield mediated(
        "a zero-inflated mediator", "zero_inflated", type="zero_inflated", model="a", zero_model="a + w"
    )
    yield mediated(
        "a mediator on some rows", "when sick", type="normal", model="a", where="sick == 1", otherwise=-1
    )
    yield mediated("a mediator by definition", "value", value="a * sick")
    yield mediated(
        "a mediator's candidates, by a column",
        "binary",
        type="binary",
        candidates=["a", "a + sick"],
        by=["w"],
    )
    for kind, keys in _CONTINUOUS.items():
        instead = [{"when": "w == 1", "type": kind, "model": "a", **keys}]
        yield mediated(
            f"another model for some: {kind}", kind, type=kind, model="a + w", instead=instead, **keys
        )
    yield plain.but(
        "another model of the outcome for some",
        lambda world: _models(world, model="a + sick", instead=[{"when": "w == 1", "model": "a * sick"}]),
    )
    for outcome, kind in (("y", "normal"), ("ill", "binary"), ("ill", "count")):
        yield plain.but(
            f"an outcome at the end: {kind}",
            partial(_at_the_end, outcome, kind),
            world={"measures": True},
            target=_mean_difference(outcome, time=PERIODS),
        )
    yield from design_variants(plain)
    kept = mediated(
        "a mediator kept at first", "binary", type="binary", model="a + w", first_period="observed"
    )
    yield kept.but(kept.label, excuses={ANY_SHAPE: "keeps its observed value in the first period"})
    yield plain.but(
        "an outcome's candidates, by a column",
        lambda world: _models(
            world, model=None, candidates=["a + sick", "a * sick"], by=["w"], where="w >= 0"
        ),
    )
    yield plain.but("a rule that reads its own variable", _rule("a and not sick", "natural"))
    yield plain.but("a random rule", _rule("a or random() < 0.3", "natural"))
    dose = {"exposure": "normal"}
    yield plain.but("a cap", _rule("min(a, 0)", "natural"), world=dose, effect=0.3)
    yield plain.but(
        "a limit",
        _rule({"limit": 0}, "natural"),
        world=dose,
        effect=0.3,
        excuses={"one row a person": "a limit needs a continuous or count model"},
    )
    yield plain.but(
        "a cause eliminated", lambda world: {"eliminate": ["other"] * (world.shape == "competing cause")}
    )
    yield plain.but("a subgroup", {"where": "w == 1"}, target=_where_w)
    yield plain.but(
        "subgroups, allocated alike",
        {"allocate": "registered", "subgroups": ["w"]},
        target=_in_level_of_w,
    )
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})

    def weighted(world: World) -> Keys:
        return {"weights": censoring(world, competing_too=False, numerator="a", by=["w"], where="w >= 0")}

    yield plain.but("the observed risk", weighted, target=_observed_risk)
    yield plain.but(
        "exposure weights",
        EXPOSURE_WEIGHTS,
        excuses={ANY_SHAPE: "Keep to `censoring` entries"},
    )
