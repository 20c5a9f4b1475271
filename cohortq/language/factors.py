"""The factors of a formula, and the columns that each becomes once its levels or knots are fixed."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.errors import EstimationError, InputError, shown, suggest
from cohortq.language.checker import arguments_of, as_number, check, number, number_labelled, numeric
from cohortq.language.scope import Boundary, Checked, Scope
from cohortq.language.tree import Call, Expression, Items, Name, Number, Text, written

_MAX_LEVELS = 500
_FIRST = Items(())  # stands for a `ref` that was not given


@dataclass(frozen=True)
class Factor:
    kind: str  # number, category, cut or spline
    tree: Expression  # checked
    label: str  # begins the names of its columns
    source: str  # as written, for messages
    text: bool = False
    reference: str | float | None = None
    points: tuple[float, ...] = ()  # breaks or knots
    knot_count: int = 0

    @property
    def categorical(self) -> bool:
        return self.kind in ("category", "cut")


def check_factor(node: Expression, scope: Scope) -> Factor:
    source = written(node)
    if isinstance(node, Call) and node.function == "C":
        x, ref = arguments_of(node, {"x": None, "ref": _FIRST})
        if ref != _FIRST and not isinstance(ref, Number | Text):
            raise InputError(f"{source}: ref must be a number, or text in quotes.")
        return _category(
            x, check(x, scope), source, ref.value if isinstance(ref, Number | Text) else None, scope
        )
    if isinstance(node, Call) and node.function == "cut":
        x, breaks = arguments_of(node, {"x": None, "breaks": None})
        tree, _, traits = numeric(x, scope)
        points = _points(breaks, 1, source)
        if traits.day:
            scope.boundaries.append(Boundary(tree, traits.day, points, f"a break in {source}"))
        return Factor("cut", tree, _label(x), source, points=points)
    if isinstance(node, Call) and node.function == "rcs":
        x, knots = arguments_of(node, {"x": None, "knots": None})
        tree = number(x, scope)
        label = f"rcs({written(x)})"
        if not isinstance(knots, Number):
            return Factor("spline", tree, label, source, points=_points(knots, 3, source))
        if knots.value % 1 or not 3 <= knots.value <= 20:
            raise InputError(f"{source} needs 3 to 20 knots, or a list of where they are.")
        return Factor("spline", tree, label, source, knot_count=int(knots.value))
    inner = arguments_of(node, {"x": None})[0] if isinstance(node, Call) and node.function == "I" else node
    checked = check(inner, scope)
    traits = checked.traits
    if (checked.labels is not None and not traits.mostly_numbers) or (traits.category and inner is node):
        return _category(node, checked, source, None, scope)
    if inner is node:
        scope.notes += filter(None, [traits.in_a_formula, _first_level_ignored(node, checked)])
    return Factor("number", as_number(inner, checked).tree, _label(node), source)


def _category(
    node: Expression, checked: Checked, source: str, reference: str | float | None, scope: Scope
) -> Factor:
    if reference is None:
        scope.notes += filter(None, [_first_level_ignored(node, checked)])
    elif isinstance(reference, str) and checked.labels is None:
        value = number_labelled(reference, checked.traits)
        if value is None and checked.traits.value_labels:
            raise InputError(
                f"{source}: there is no label '{reference}'. {suggest(reference, checked.traits.value_labels)}"
            )
        reference = reference if value is None else value
    return Factor("category", checked.tree, _label(node), source, checked.labels is not None, reference)


def _first_level_ignored(node: Expression, checked: Checked) -> Note | None:
    if (level := checked.traits.first_level) is None:
        return None
    name = written(node)
    default = "lowest" if checked.labels is None else "first in the alphabet"
    reference = level if checked.labels is None else written(Text(level))
    return warning(
        f"the first level of the factor {name} is '{level}', but the reference here is the {default}. "
        f"To compare with '{level}', write C({name}, ref={reference})."
    )


def _label(node: Expression) -> str:
    return node.name if isinstance(node, Name) else written(node)


def _points(node: Expression, least: int, source: str) -> tuple[float, ...]:
    items = node.items if isinstance(node, Items) else ()
    points = tuple(item.value for item in items if isinstance(item, Number))
    if len(points) < max(least, len(items)) or any(a >= b for a, b in pairwise(points)):
        raise InputError(f"{source} needs a list of {least} or more rising numbers, such as [30, 45, 60].")
    return points


class Basis:
    """A factor that is one column as it stands."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def suffixes(self, every_level: bool) -> list[str]:
        return [""]

    def columns(self, x: Floats, every_level: bool) -> list[Floats]:
        return [x]

    def trees(self, every_level: bool) -> list[Expression]:
        """The same columns as expressions, for the Monte Carlo loop."""
        return [self.factor.tree]


class Spline(Basis):
    """Harrell's restricted cubic spline: x itself, then a column for each knot but the last two."""

    def __init__(self, factor: Factor, x: Floats) -> None:
        super().__init__(factor)
        self.knots = factor.points
        if count := factor.knot_count:
            outer = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025
            self.knots = tuple(np.quantile(x, np.linspace(outer, 1 - outer, count)).tolist())
            if len(set(self.knots)) < count:
                raise InputError(
                    f"{factor.source} puts two knots on one value ({', '.join(map(shown, self.knots))}). "
                    "Ask for fewer knots, or list them."
                )

    def suffixes(self, every_level: bool) -> list[str]:
        return [f"[{k}]" for k in range(1, len(self.knots))]

    def columns(self, x: Floats, every_level: bool) -> list[Floats]:
        *inner, penultimate, last = self.knots

        def cube(knot: float) -> Floats:
            beyond = np.maximum(x - knot, 0.0)
            return beyond * beyond * beyond / (last - inner[0]) ** 2

        near = cube(penultimate) / (last - penultimate)
        far = cube(last) / (last - penultimate)
        return [x, *(cube(k) - near * (last - k) + far * (penultimate - k) for k in inner)]

    def trees(self, every_level: bool) -> list[Expression]:
        *inner, penultimate, last = self.knots

        def cube(knot: float, multiple: float) -> Expression:
            beyond = Call("max", (Call("-", (self.factor.tree, Number(knot))), Number(0)))
            return Call("*", (Call("**", (beyond, Number(3))), Number(multiple / (last - inner[0]) ** 2)))

        def column(knot: float) -> Expression:
            near = cube(penultimate, (last - knot) / (last - penultimate))
            far = cube(last, (penultimate - knot) / (last - penultimate))
            return Call("+", (Call("-", (cube(knot, 1), near)), far))

        return [self.factor.tree, *map(column, inner)]


class Categories(Basis):
    """An indicator for each level seen in the data, with the reference level first."""

    def __init__(self, factor: Factor, x: Floats, scope: Scope) -> None:
        super().__init__(factor)
        self._labels = scope.vocabulary.labels
        levels = np.unique(self._codes(x)).tolist()
        if len(levels) > _MAX_LEVELS:
            raise InputError(
                f"{factor.source} has {len(levels):,} levels. Group them, for instance with cut()."
            )
        self.levels = sorted(levels, key=self._name) if factor.text else levels
        if factor.reference is not None:
            self.levels.insert(0, self.levels.pop(self._position(factor.reference)))

    def _position(self, reference: str | float) -> int:
        wanted = reference if isinstance(reference, str) else shown(reference)
        known = self._names()
        if wanted not in known:
            raise InputError(
                f"{self.factor.source}: the rows used have no '{wanted}'. {suggest(wanted, known)}"
            )
        return known.index(wanted)

    def _codes(self, x: Floats) -> Floats:
        if self.factor.kind == "cut":
            return np.searchsorted(self.factor.points, x, side="right").astype(float)
        return x

    def _name(self, code: float) -> str:
        if self.factor.kind == "cut":
            edges = (-math.inf, *self.factor.points, math.inf)
            return f"{shown(edges[int(code)])},{shown(edges[int(code) + 1])}"
        return self._labels[int(code)] if self.factor.text else shown(code)

    def _names(self) -> list[str]:
        return [self._name(level) for level in self.levels]

    def suffixes(self, every_level: bool) -> list[str]:
        closing = ")" if self.factor.kind == "cut" else "]"
        return [f"[{name}{closing}" for name in self._names()[0 if every_level else 1 :]]

    def columns(self, x: Floats, every_level: bool) -> list[Floats]:
        codes = self._codes(x)
        indicators = [codes == level for level in self.levels]
        if sum(map(np.count_nonzero, indicators)) < len(codes):
            stray = self._name(codes[~np.isin(codes, self.levels)][0])
            raise EstimationError(
                f"{self.factor.source} has no level '{stray}' in the data that fixed its levels."
            )
        return [indicator.astype(float) for indicator in indicators[0 if every_level else 1 :]]

    def trees(self, every_level: bool) -> list[Expression]:
        code = self.factor.tree
        if self.factor.kind == "cut":
            code = total([Call(">=", (code, Number(point))) for point in self.factor.points])
        return [Call("==", (code, Number(level))) for level in self.levels[0 if every_level else 1 :]]


def total(parts: list[Expression]) -> Expression:
    """The sum, as a shallow tree."""
    half = len(parts) // 2
    return Call("+", (total(parts[:half]), total(parts[half:]))) if half else parts[0]


def fix_basis(factor: Factor, x: Floats, scope: Scope) -> Basis:
    if factor.categorical:
        return Categories(factor, x, scope)
    return Spline(factor, x) if factor.kind == "spline" else Basis(factor)
