"""The designs of a study, which hold for any method."""

from collections.abc import Iterator

from calibration.cells import ANY_SHAPE, Target, Variant
from calibration.worlds import SHAPES, World

ON_PERIODS = [shape for shape in SHAPES if shape not in ("spells", "one row a person")]


def design_variants(plain: Variant, *, splits: bool = False) -> Iterator[Variant]:
    """`plain` must be right where exposure is decided once."""

    def of_everybody(world: World) -> Target:
        target = plain.target(world)
        is_found = target.stated is None and target.borrowed is None
        return Target(target.keys, borrowed=(target.keys, {})) if is_found else target

    once = plain.but("", world={"fixed": True})
    yield once.but(
        "sampling weights",
        world={"sampled": True},
        data={"where": "sampled == 1", "sampling_weight": "sw"},
        target=of_everybody,
    )
    yield once.but("clusters", world={"clustered": True}, data={"cluster": "cluster"})
    refused = dict.fromkeys(ON_PERIODS, "this is for spells")
    refused |= {} if splits else {ANY_SHAPE: "cannot honour `split`"}
    yield once.but("split spells", data={"split": [0.5, 1.5, 3]}, excuses=refused)
