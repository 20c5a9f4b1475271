"""What a cell is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from calibration.worlds import SHAPES, World

Keys = dict[str, Any]
ANY_SHAPE = "any"
RESAMPLES = {"replicates": 30, "interval": "normal"}  # from so few, a right interval covers 94%


@dataclass(frozen=True)
class Target:
    """The row of the result table that is scored."""

    keys: Keys
    stated: float | None = None  # its truth, unless the generator finds that
    # Or else its truth is that of another row, in a world with these changes.
    borrowed: tuple[Keys, Keys] | None = None


@dataclass(frozen=True)
class Variant:
    method: str
    label: str
    analysis: Callable[[World], Keys]
    target: Callable[[World], Target]
    world: Keys = field(default_factory=dict)  # how its world differs from the plain one
    data: Keys = field(default_factory=dict)  # its [data]
    effect: float = 0.5
    bootstrap: Keys | None = None
    # By shape, how many times the usual number of people it takes for enough of them to carry the estimate.
    larger: Mapping[str, int] = field(default_factory=dict)
    # By shape, what the product must say, in a refusal or a warning, where no right number can be had.
    excuses: Mapping[str, str] = field(default_factory=dict)
    # With a model that is wrong on purpose: whether the estimate must still be "unbiased", or must be "biased".
    claim: Literal["calibrated", "unbiased", "biased"] = "calibrated"
    # These two spare what is slow.
    replicates: int | None = None
    shapes: tuple[str, ...] = SHAPES

    def but(
        self,
        label: str,
        keys: Keys | Callable[[World], Keys] | None = None,
        *,
        world: Keys | None = None,
        excuses: Mapping[str, str] | None = None,
        **changes: Any,
    ) -> "Variant":
        """Another variant, with further keys in its analysis, and further changes to its world."""

        def analysis(of: World) -> Keys:
            return self.analysis(of) | (keys(of) if callable(keys) else keys or {})

        merged = {"world": self.world | (world or {}), "excuses": {**self.excuses, **(excuses or {})}}
        return replace(self, label=label, analysis=analysis, **merged, **changes)


@dataclass(frozen=True)
class Cell:
    variant: Variant
    shape: str
    has_effect: bool

    @property
    def name(self) -> str:
        effect = "effect" if self.has_effect else "null"
        return f"{self.variant.method} / {self.variant.label} / {self.shape} / {effect}"

    @property
    def world(self) -> World:
        return World(self.shape, self.variant.effect * self.has_effect, **self.variant.world)

    @property
    def analysis(self) -> Keys:
        keys = {"method": self.variant.method, **self.variant.analysis(self.world)}
        return {key: value for key, value in keys.items() if value is not None}

    @property
    def times_as_large(self) -> int:
        larger = self.variant.larger
        return max(larger.get(ANY_SHAPE, 1), larger.get(self.shape, 1))

    @property
    def excuse(self) -> str | None:
        excuses = self.variant.excuses
        return "|".join(excuses[shape] for shape in (ANY_SHAPE, self.shape) if excuses.get(shape)) or None
