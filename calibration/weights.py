"""The ways of weighting, which most methods share."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, Keys, Variant
from calibration.worlds import World

UNEQUAL_SPELLS = "one factor for each spell|needs one row per person and period|there is no column 't'"
IN_THE_EXPOSED = "the effect in the exposed"

# What a method that takes censoring weights alone must refuse.
EXPOSURE_WEIGHTS = {
    "weights": [
        {"exposure": "a", "model": "w", "numerator": "1", "type": kind, "truncate": [0.01, 0.99]}
        for kind in ("binary", "absorbing", "categorical", "normal")
    ]
    + [{"exposure": "a", "model": "w", "estimand": "exposed"}, {"column": "end"}],
    "truncate": [0.01, 0.99],
}


def censoring(world: World, *, competing_too: bool = True, **keys: object) -> list[Keys]:
    """The entry that makes up for those who leave, on the shapes in which some do."""
    column = {"loss": "lost", "competing cause": "other" if competing_too else None}.get(world.shape)
    return [{"censoring": column, "model": "sick + w + a", **keys}] if column else []


def exposure(world: World, **keys: object) -> Keys:
    entry = {"exposure": "a", "model": world.causes_of_exposure}
    if world.once and world.shape != "one row a person":
        entry["where"] = world.first_row
    return entry | keys


def stabilised(world: World, **keys: object) -> Keys:
    return exposure(world, numerator="lag(a)" if world.remembers else "1", **keys)


def weighted_variants(plain: Variant, *, competing_too: bool = True) -> Iterator[Variant]:
    """`plain` must be right given `w`, once weights have removed the confounding by `sick`."""

    def weighted(
        label: str, entry, leaving: Keys | None = None, keys: Keys | None = None, **changes
    ) -> Variant:
        def analysis(world: World) -> Keys:
            lost = censoring(world, competing_too=competing_too, **(leaving or {}))
            return {"weights": [entry(world), *lost], **(keys or {})}

        return base.but(label, analysis, **changes)

    # Spells that end when something changes cannot be weighted, unless exposure is decided once.
    excuses = {} if plain.world.get("fixed") else {"spells": UNEQUAL_SPELLS}
    base = plain.but(plain.label, world={"confounding": "frailty"}, excuses=excuses)
    mild = [0.0005, 0.9995]
    harsh = {ANY_SHAPE: "truncation raises the imbalance"}

    def on_visits(world: World) -> Keys:
        return stabilised(world) if world.once else stabilised(world, where="t % 2 == 0")

    def absorbing(world: World) -> Keys:
        return exposure(world, type="absorbing", numerator="1")

    yield weighted("unstabilised weights", lambda world: exposure(world, type="binary"))
    yield weighted("stabilised weights", stabilised, {"numerator": "a"})
    yield weighted("weights by a column", lambda world: exposure(world, by="w"), {"by": "w"})
    yield weighted("weights where exposure can vary", on_visits, world={"exposure": "at visits"})
    yield weighted("absorbing weights", absorbing, world={"exposure": "absorbing"})
    yield weighted(
        "categorical weights",
        lambda world: stabilised(world, type="categorical"),
        world={"exposure": "categorical"},
        effect=0.3,
    )
    yield weighted(
        "normal weights",
        lambda world: stabilised(world, type="normal"),
        world={"exposure": "normal"},
        excuses={"spells": ""},  # a dose changes in every period, so the spells are equal
        effect=0.3,
    )
    once = {"excuses": {"spells": ""}}
    yield weighted(
        "weights from a column",
        lambda world: {"column": "ipw"},
        world={"fixed": True, "known_weights": True},
        **once,
    )
    yield weighted(
        IN_THE_EXPOSED,
        lambda world: exposure(world, estimand="exposed"),
        world={"fixed": True, "confounding": "none"},
        **once,
    )
    yield weighted("an entry mildly truncated", lambda world: stabilised(world, truncate=mild))
    yield weighted("weights harshly truncated", stabilised, keys={"truncate": [0.3, 0.7]}, excuses=harsh)
    yield weighted(
        "a numerator by the confounder",
        lambda world: stabilised(world, by="sick"),
        excuses={ANY_SHAPE: "confounding by 'sick' remains"},
    )
