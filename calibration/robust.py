"""The variants of `ice`, `ltmle` and `sdr`."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import design_variants
from calibration.weights import EXPOSURE_WEIGHTS, censoring
from calibration.worlds import PERIODS, SHAPES, World

_DIFFERENCE = {
    "quantity": "risk_difference",
    "strategy": "other",
    "outcome": "died",
    "term": "",
    "time": PERIODS,
}
_LATE_ENTRY = {"delayed entry": "everybody to start in the same period"}


def _rule(rule: object, reference: str = "never") -> Keys:
    return {"strategies": {"never": {"a": 0}, "other": {"a": rule}}, "reference": reference}


def _weights(world: World, *, of_exposure: Keys | None = None, **of_censoring: object) -> list[Keys]:
    entry = {"exposure": "a", "model": world.causes_of_exposure, "where": "t == 0" if world.once else None}
    return [entry | (of_exposure or {}), *censoring(world, competing_too=False, **of_censoring)]


def _at(time: int) -> Keys:
    return {"target": lambda world: Target(_DIFFERENCE | {"time": time})}


def _plain(method: str) -> Variant:
    """All that bears on the future is `a`, `sick` and `w`, so a term for each combination is right."""

    def analysis(world: World) -> Keys:
        competing = ["other"] * (world.shape == "competing cause")
        models = {"model": "a * sick * w", "weights": _weights(world)}
        return {"event": "died", "competing": competing, "times": [PERIODS], **models, **_rule(1)}

    world = {"drive_of_end": 0.0}
    larger = {ANY_SHAPE: 2, "varying end": 6}
    return Variant(
        method,
        "plain",
        analysis,
        **_at(PERIODS),
        world=world,
        larger=larger,
        excuses=_LATE_ENTRY,
        replicates=100,
    )


def _shift(world: World) -> Keys:
    return {
        "strategies": {"other": {"a": "a + 0.25"}},
        "reference": "natural",
        "model": "a + sick + w" + " + lag(a)" * (not world.once),
        "weights": _weights(world, of_exposure={"type": "normal"}),
    }


def _measured(outcome: str, world: World) -> Keys:
    """In period 0, before which nobody can leave."""
    weights = [*_weights(world)[:1], *censoring(world)]
    return {"event": None, "competing": None, "outcome": outcome, "times": [1], "weights": weights}


def _dead_or_not(world: World) -> Keys:
    """The risk, as the mean of an outcome that is 0 for survivors."""
    if_ended = {"died": 1} | ({"other": 0} if world.shape == "competing cause" else {})
    return {"event": None, "competing": None, "outcome": "nothing", "if_ended": if_ended}


def _shared(plain: Variant) -> Iterator[Variant]:
    def mean_difference(world: World) -> Target:
        return Target(_DIFFERENCE | {"quantity": "mean_difference", "outcome": "y", "time": 1}, world.effect)

    def as_risk(world: World) -> Target:
        return Target(
            _DIFFERENCE | {"quantity": "mean_difference", "outcome": "nothing"}, borrowed=(_DIFFERENCE, {})
        )

    yield plain
    yield plain.but(
        "a bootstrap", {"times": [2]}, bootstrap=RESAMPLES, larger={}, shapes=("periods", "loss"), **_at(2)
    )
    yield plain.but("a dynamic rule", _rule("sick"))
    yield plain.but(
        "a rule that remembers", {**_rule("lag(a) or sick"), "earlier": "observed"}, shapes=SHAPES[:-2]
    )
    yield plain.but("a rule that reads its own variable", _rule("a and not sick", "natural"))
    yield plain.but(
        "a shift, under a model with the exposure's lag",
        _shift,
        world={"exposure": "normal"},
        effect=0.3,
        shapes=SHAPES[:-1],
    )
    yield plain.but(
        "a shift of what is decided once",
        _shift,
        world={"exposure": "normal", "fixed": True},
        excuses={ANY_SHAPE: "move it anew in each period"},
    )
    yield plain.but(
        "a subgroup",
        {"where": "w == 1"},
        target=lambda world: Target(_DIFFERENCE, borrowed=(_DIFFERENCE, {"share_with_w": 1.0})),
    )
    yield plain.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield plain.but(
        "a mean", lambda world: _measured("y", world), world={"measures": True}, target=mean_difference
    )
    yield plain.but(
        "a mean, with a value for the dead",
        _dead_or_not,
        data={"derive": {"nothing": "0"}},
        target=as_risk,
        excuses={"varying end": "with no reason given"},
    )
    yield plain.but("truncated weights", EXPOSURE_WEIGHTS, excuses={ANY_SHAPE: "takes no `truncate`"})
    yield plain.but(
        "weights by period", lambda world: {"weights": _weights(world, of_exposure={"by": "t"}, by="t")}
    )
    yield from design_variants(plain)


def _past_set(plain: Variant) -> Variant:
    keys = {**_rule("lag(a) or sick"), "earlier": "set", "model": "a * (sick + ever(sick)) * w"}
    return plain.but("a rule that remembers, with its past set", keys, shapes=("periods", "loss"))


def ice() -> Iterator[Variant]:
    plain = _plain("ice")
    yield from _shared(plain)
    yield _past_set(plain)
    yield plain.but("a wrong outcome model", {"model": "a"}, claim="biased")


def _doubly_robust(plain: Variant) -> Iterator[Variant]:
    def wrong_weights(world: World) -> Keys:
        return {"weights": _weights(world, of_exposure={"model": "1"}, model="1")}

    def with_z(time: int, *learners: str, **keys: object):
        def analysis(world: World) -> Keys:
            learning = {"learners": list(learners)}
            of_exposure = {"model": f"{world.causes_of_exposure} + z", **learning}
            models = {"model": "a + sick + w + z", "weights": _weights(world, of_exposure=of_exposure)}
            return {"times": [time], **models, **learning, **keys}

        return analysis

    yield from _shared(plain)
    yield plain.but("a wrong outcome model", {"model": "a"}, claim="unbiased")
    yield plain.but("wrong weight models", wrong_weights, claim="unbiased")
    yield plain.but("all models wrong", lambda world: wrong_weights(world) | {"model": "a"}, claim="biased")
    yield plain.but(
        "a grace period",
        lambda world: {
            **_rule("a or w" if world.once else "where(t >= 2, 1, a)"),
            "weights": _weights(world, of_exposure={"type": "absorbing"}),
            "model": "a * sick * w",
        },
        world={"exposure": "absorbing"},
    )
    yield plain.but(
        "a cap",
        lambda world: _shift(world) | _rule("min(a, 0)"),
        world={"exposure": "normal"},
        excuses={ANY_SHAPE: "point mass"},
    )
    curved = plain.but("", world={"curved": True}, larger={}, **_at(2))
    yield curved.but("every GLM wrong", with_z(2), claim="biased")
    slow = {"shapes": ("periods", "loss", "varying end"), "replicates": 60}
    yield curved.but("every GLM wrong, with boosting", with_z(2, "boosting", folds=2), **slow)
    slowest = {"shapes": ("periods",), "replicates": 30, **_at(1)}
    yield curved.but(
        "every GLM wrong, with a stack", with_z(1, "glm", "lasso", "forest", "boosting", folds=2), **slowest
    )


def ltmle() -> Iterator[Variant]:
    plain = _plain("ltmle")
    yield from _doubly_robust(plain)
    yield _past_set(plain)
    yield plain.but("no bound", {"bound": 0.0})


def sdr() -> Iterator[Variant]:
    plain = _plain("sdr")
    yield from _doubly_robust(plain)
    yield _past_set(plain).but("its past set", excuses={ANY_SHAPE: "always leaves earlier exposures"})
