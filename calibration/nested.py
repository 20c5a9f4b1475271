"""The variants of `snaftm` and `sncftm`."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, RESAMPLES, Keys, Target, Variant
from calibration.designs import design_variants
from calibration.weights import EXPOSURE_WEIGHTS, censoring
from calibration.worlds import PERIODS, SHAPES, World


def _exposure(world: World, **keys: object) -> Keys:
    """Its model leaves out `end`, as a user would: the method must add the length of follow-up itself."""
    return {"exposure": {"name": "a", "model": world.causes_of_exposure.removesuffix(" + end"), **keys}}


def _analysis(world: World) -> Keys:
    return {"event": "died", "follow_up_end": "end", "weights": censoring(world), **_exposure(world)}


def _psi(world: World) -> Target:
    return Target({"quantity": "psi"}, world.effect)


def _shared(plain: Variant) -> Iterator[Variant]:
    def where(condition: str):
        return lambda world: _exposure(world, type="binary", where=None if world.once else condition)

    yield plain
    yield plain.but("exposure decided once", world={"fixed": True})
    yield from design_variants(plain)
    for name, column in (("w", "true_w"), ("sick", "sick")):
        yield plain.but(
            f"an effect that depends on {name}",
            {"modifiers": name},
            world={"modifier": column},
            target=lambda world, name=name: Target({"quantity": "psi", "term": name}, world.effect),
            effect=0.3,
            larger={ANY_SHAPE: 3 if plain.bootstrap else 2},
        )
    yield plain.but("exposure at visits", where("t % 2 == 0"), world={"exposure": "at visits"})
    yield plain.but("exposure for good", where("lag(a) == 0"), world={"exposure": "absorbing"})
    yield plain.but(
        "exposure for good, modelled on all rows",
        world={"exposure": "absorbing"},
        excuses={shape: "nobody stops" for shape in SHAPES if shape != "one row a person"},
    )
    yield plain.but(
        "a dose of uneven spread",
        lambda world: {**_exposure(world, type="continuous"), "psi_range": [-1.5, 1.5]},
        world={"exposure": "uneven"},
        effect=0.25,
        larger={ANY_SHAPE: 3 if plain.bootstrap else 1},
    )
    yield plain.but(
        "a subgroup", lambda world: {"where": "w == 1", "weights": censoring(world, by=["w"], where="w == 1")}
    )
    yield plain.but(
        "complete cases", {"complete_cases": True}, excuses={ANY_SHAPE: "a history cannot skip rows"}
    )
    yield plain.but(
        "exposure weights",
        EXPOSURE_WEIGHTS,
        excuses={ANY_SHAPE: "takes `censoring` entries only"},
    )


def snaftm() -> Iterator[Variant]:
    def analysis(world: World) -> Keys:
        return {**_analysis(world), "event_time": None if world.spells else "when"}

    plain = Variant("snaftm", "plain", analysis, _psi, {"confounding": "frailty"})
    yield from _shared(plain)
    coarse = {shape: "too coarse" for shape in SHAPES if shape not in ("spells", "one row a person")}
    yield plain.but("no event time", {"event_time": None}, excuses=coarse)
    for reference, strategy in (("never", "always"), ("always", "never")):
        row = {"quantity": "risk_difference", "strategy": strategy, "time": 2}
        yield plain.but(
            f"risks against {reference}",
            {"times": [2], "reference": reference, "always": 1.0},
            target=lambda world, row=row: _psi(world) if world.shape == "delayed entry" else Target(row),
            bootstrap=RESAMPLES,
            effect=0.3,
        )


def sncftm() -> Iterator[Variant]:
    def difference(world: World) -> Target:
        if world.shape == "delayed entry":  # its time runs from entry, and the generator's does not
            return _psi(world)
        return Target({"quantity": "risk_difference", "strategy": "always", "time": PERIODS})

    world = {"law": "declining blip", "confounding": "frailty"}
    plain = Variant("sncftm", "plain", _analysis, _psi, world, bootstrap=RESAMPLES)
    yield from _shared(plain)
    constant = plain.but("a constant blip", {"blip": "constant"}, world={"law": "constant blip"}, effect=0.15)
    yield constant
    yield plain.but("risks against never", {"reference": "never", "times": [PERIODS]}, target=difference)
    yield constant.but("risks under a constant blip", {"always": 1.0}, target=difference)
    never = {"quantity": "risk_difference", "strategy": "never", "time": PERIODS}
    yield plain.but(
        "risks against always",
        {"reference": "always"},
        target=lambda world: _psi(world) if world.shape == "delayed entry" else Target(never),
    )
