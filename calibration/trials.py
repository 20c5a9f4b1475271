"""The variants of `target_trials`."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import design_variants
from calibration.weights import EXPOSURE_WEIGHTS, censoring
from calibration.worlds import PERIODS, World

_DIFFERENCE = {"quantity": "risk_difference", "outcome": "died", "term": "", "time": PERIODS}


def _assigned(world: World) -> Keys:
    trial = {"event": "died", "treatment": "a", "eligible": "1", "times": [1]}
    return {**trial, "model": "arm + w + sick", "weights": censoring(world)}


def _adhered(world: World, **of_exposure: object) -> Keys:
    """After a trial's first row, sickness is new in each period, unless it is decided once."""
    history = "sick" if world.once else "(I(followup == 0) + I(followup == 0):sick)"
    entry = {"exposure": "a", "model": world.causes_of_exposure, **of_exposure}
    return {
        "per_protocol": True,
        "model": f"arm * w * {history}",
        "weights": [entry] * (not world.once) + censoring(world),
        "population": "trial == 0",
        "times": [PERIODS],
    }


def _always_or_never(world: World) -> Target:
    """Time runs from a trial's start, so the truth is that of people who all enter together."""
    together = {"shape": "periods"} if world.shape == "delayed entry" else {}
    return Target(
        _DIFFERENCE | {"strategy": "treated"}, borrowed=(_DIFFERENCE | {"strategy": "other"}, together)
    )


def target_trials() -> Iterator[Variant]:
    def odds_ratio(world: World) -> Target:
        return Target({"quantity": "log_or", "term": "arm"}, world.effect)

    world = {"law": "odds ratio", "fixed": True}
    assigned = Variant("target_trials", "intention to treat", _assigned, odds_ratio, world, replicates=100)
    yield assigned
    yield assigned.but("a horizon", {"horizon": 2})
    yield assigned.but("a subgroup", {"where": "w == 1", "model": "arm + sick"})
    yield assigned.but("complete cases", {"complete_cases": True}, world={"missing": True})
    yield assigned.but("weights of other kinds", EXPOSURE_WEIGHTS, excuses={ANY_SHAPE: "weights of its own"})
    yield from design_variants(assigned)
    adhered = assigned.but(
        "per protocol", _adhered, world={"fixed": False}, target=_always_or_never, larger={ANY_SHAPE: 2}
    )
    yield adhered
    yield adhered.but("a bootstrap", bootstrap=RESAMPLES, shapes=("periods", "loss"))
    yield adhered.but(
        "new users, and stabilised weights",
        lambda world: _adhered(world, numerator="w", by=["was"], where="w >= 0") | {"eligible": "was == 0"},
        data={"derive": {"was": "lag(a)"}},
        shapes=("periods", "delayed entry", "varying end", "competing cause", "loss"),
    )
    yield adhered.but(
        "no weights",
        lambda world: {"weights": censoring(world)},
        shapes=("periods", "loss", "spells"),
        excuses={ANY_SHAPE: "no weight makes up for them"},
    )
