"""Expression trees as values of a program, in the world of one strategy.

Every history function is rewritten in terms of one thing: what some expression was k periods ago. Before
entry that is an input, which `language.evaluate` computes from the observed rows.
"""

from collections.abc import Collection, Iterable
from functools import reduce
from typing import NamedTuple, Protocol

from cohortq.data.cohort import Layout
from cohortq.engine.builder import Builder, Memory, Value
from cohortq.engine.strategies import Limit, Rules
from cohortq.errors import InputError, located
from cohortq.kernels.machine import Op
from cohortq.language.checker import HISTORIES
from cohortq.language.tree import Call, Expression, Name, Number

_DIRECT = {
    "+": Op.ADD,
    "-": Op.SUBTRACT,
    "*": Op.MULTIPLY,
    "/": Op.DIVIDE,
    "//": Op.FLOOR_DIVIDE,
    "%": Op.MODULO,
    "**": Op.POWER,
    "==": Op.EQUAL,
    "!=": Op.UNEQUAL,
    "<": Op.LESS,
    "<=": Op.AT_MOST,
    "and": Op.AND,
    "or": Op.OR,
    "where": Op.WHERE,
    "isna": Op.IS_MISSING,
    "min": Op.MIN,
    "max": Op.MAX,
    "sqrt": Op.SQRT,
    "floor": Op.FLOOR,
    "log": Op.LOG,
    "exp": Op.EXP,
    "expit": Op.EXPIT,
}
_MIRRORED = {">": Op.LESS, ">=": Op.AT_MOST}
_LONGEST_MEMORY = 2000


class Observed(NamedTuple):
    """An input: an expression's value `back` periods before entry, or 0 before the person's first row."""

    tree: Expression
    back: int = 0


class Variable(Protocol):
    name: str

    def draw(self, world: "World") -> Value: ...

    def redraw(self, world: "World", limit: Value, needed: Value) -> Value:
        """A new draw from the distribution truncated at `limit`, where one is needed."""


class World:
    def __init__(
        self,
        builder: Builder,
        layout: Layout,
        rules: Rules,
        drawn: Collection[str],
        altered: Collection[str],
    ) -> None:
        """Columns that are neither `drawn`, derived nor the time keep their value at entry.

        `altered` are the columns whose value at entry may not be the observed one.
        """
        assert layout.time is not None
        self.builder = builder
        self._layout = layout
        self._rules = rules
        self._drawn = drawn
        self._altered = altered
        self.carried: set[str] = set()  # the columns that are taken to be fixed
        self.changed: Value | None = None  # whether the strategy has altered anything in this period
        self.changes: dict[str, Value] = {}  # the same, for each variable that it sets
        self.undetermined: Value | None = None  # whether a prediction has gone where no data went
        self.never_true: Collection[Expression] = ()  # conditions that need no watching
        self.acting: Expression | None = None  # when the rules apply, if not always
        self._time = builder.apply(Op.ADD, builder.input(Observed(Name(layout.time))), builder.step())
        self._now: dict[str, Value] = {}
        self._values: dict[Expression, Value] = {}
        self._memories: dict[Expression, Memory] = {}
        self._ruling: list[str] = []

    def live(self, variables: Iterable[Variable]) -> None:
        """One period: draw the variables in order, each followed at once by the strategy's rule for it."""
        for name in self._rules:
            if name not in self._drawn and name not in self._layout.definitions:
                self._obey(name, self.value(Name(name)), None)
        for variable in variables:
            self._obey(variable.name, variable.draw(self), variable)
        for (
            name
        ) in self._rules:  # a rule for a derived column acts wherever that is used, and counts in `changed`
            self.value(Name(name))

    def assign(self, name: str, value: Value) -> None:
        self._now[name] = value
        self._values.clear()  # derived columns are recomputed

    def _obey(self, name: str, natural: Value, variable: Variable | None) -> Value:
        """In a rule, the variable's own name is the value that it would have taken."""
        self.assign(name, natural)
        if (rule := self._rules.get(name)) is None:
            return natural
        apply = self.builder.apply
        self._ruling.append(name)
        with located(f"the rule for '{name}'"):
            acting = self.optional(self.acting)
            if isinstance(rule, Limit):
                assert variable is not None
                limit = self.value(rule.limit)
                over = self.builder.both(
                    self.builder.both(acting, self.optional(rule.when)), apply(Op.LESS, limit, natural)
                )
                assert over is not None
                value = apply(
                    Op.WHERE, over, apply(Op.MIN, variable.redraw(self, limit, over), limit), natural
                )
            else:
                value = self.builder.where(acting, self.value(rule), natural)
        self._ruling.pop()
        self.changes[name] = apply(Op.UNEQUAL, value, natural)
        self.changed = self.builder.either(self.changed, self.changes[name])
        self.assign(name, value)
        return value

    def overrules(self, name: str) -> bool:
        """Whether the strategy sets this variable without looking at its draw."""
        rule = self._rules.get(name)
        return rule is not None and not isinstance(rule, Limit) and name not in self._layout.reads(rule)

    def close(self) -> None:
        """End the period: remember what later ones will look back at."""
        while unfilled := [(tree, memory) for tree, memory in self._memories.items() if memory.now is None]:
            for tree, memory in unfilled:
                memory.now = self.value(tree)

    def optional(self, tree: Expression | None) -> Value | None:
        return None if tree is None else self.value(tree)

    def value(self, tree: Expression) -> Value:
        if tree not in self._values:
            lowered = self._lower(tree)
            self._values[tree] = lowered
        return self._values[tree]

    def _lower(self, tree: Expression) -> Value:
        builder = self.builder
        apply = self.builder.apply
        if isinstance(tree, Number):
            return builder.constant(tree.value)
        if isinstance(tree, Name):
            return self._column(tree.name)
        assert isinstance(tree, Call)
        if tree.function in HISTORIES:
            return self._history(tree)
        if tree.function == "random":
            return builder.random(f"rule {self._ruling[-1]}")
        if tree.function in ("days", "years"):
            return self._by_the_calendar(tree)
        name = tree.function
        operands = [self.value(argument) for argument in tree.arguments]
        if name == "**" and tree.arguments[1] in (Number(2), Number(3), Number(4)):
            assert isinstance(tree.arguments[1], Number)
            return reduce(lambda a, b: apply(Op.MULTIPLY, a, b), operands[:1] * int(tree.arguments[1].value))
        if name in _DIRECT:
            return apply(_DIRECT[name], *operands)
        if name in _MIRRORED:
            return apply(_MIRRORED[name], *operands[::-1])
        if name == "isnumber":
            return apply(Op.SUBTRACT, builder.one, apply(Op.IS_MISSING, operands[0]))
        if name == "not":
            return apply(Op.EQUAL, operands[0], builder.zero)
        negative = apply(Op.MULTIPLY, operands[0], builder.constant(-1))
        return {"minus": negative, "abs": apply(Op.MAX, negative, operands[0])}[name]

    def _by_the_calendar(self, tree: Call) -> Value:
        read = self._layout.reads(tree)
        if changing := [name for name in read if name in (self._layout.time, *self._drawn, *self._rules)]:
            raise InputError(
                f"{tree.function}() cannot read '{changing[0]}', which changes in a simulation. "
                "Write a plain difference."
            )
        self.carried.update(self._layout.stored(tree))
        return self.builder.input(Observed(tree))

    def _column(self, name: str) -> Value:
        if name in self._now:
            return self._now[name]
        if name == self._layout.time:
            return self._time
        if name in self._drawn:
            raise InputError(f"'{name}' is used before it is drawn. Use lag({name}), or list it earlier.")
        if name not in self._layout.definitions:
            self.carried.add(name)
            return self.builder.input(Observed(Name(name)))
        self._layout.require_shallow(name)
        value = self.value(self._layout.definitions[name])
        if name in self._rules:
            value = self._obey(name, value, None)
            del self._now[name]  # what it is derived from may yet be set
        return value

    def past(self, tree: Expression, back: int) -> Value:
        if back == 0:
            return self.value(tree)
        if back > _LONGEST_MEMORY:
            raise InputError(
                f"a history can look back {_LONGEST_MEMORY} periods at most. Use longer periods."
            )
        at_entry = [self.builder.input(Observed(tree, k)) for k in range(1, back + 1)]
        return self.builder.recall(self._memories.setdefault(tree, Memory()), back, at_entry)

    def _rows_before(self) -> Value:
        first = Call("first", (Name(str(self._layout.time)),))
        return self.builder.apply(Op.SUBTRACT, self._time, self.builder.input(Observed(first)))

    def _history(self, tree: Call) -> Value:
        builder = self.builder
        apply = self.builder.apply
        name = tree.function
        x, *rest = tree.arguments
        back = int(rest[0].value) if rest and isinstance(rest[0], Number) else 0
        if name == "lag":
            if rest[1] == Number(0):
                return self.past(x, back)
            enough = apply(Op.AT_MOST, builder.constant(back), self._rows_before())
            return apply(Op.WHERE, enough, self.past(x, back), self.value(rest[1]))
        if name == "cum":
            return apply(Op.ADD, self.past(tree, 1), self.past(x, back))
        if name == "cummean":
            rows = apply(
                Op.MAX, apply(Op.SUBTRACT, self._rows_before(), builder.constant(back - 1)), builder.one
            )
            return apply(Op.DIVIDE, self.value(Call("cum", tree.arguments)), rows)
        if name == "window":
            assert isinstance(rest[1], Number)
            parts = [self.past(x, k) for k in range(int(rest[1].value), back - 1, -1)]
            return reduce(lambda a, b: apply(Op.ADD, a, b), parts)
        if name == "ever":
            return apply(Op.OR, self.past(tree, 1), self.value(x))
        if name == "since":
            later = apply(Op.ADD, self.past(tree, 1), builder.one)
            waited = apply(Op.WHERE, self.past(Call("ever", (x,)), 1), later, builder.zero)
            return apply(Op.WHERE, self.value(x), builder.zero, waited)
        if not any(name in self._altered for name in self._layout.reads(x)):
            return builder.input(Observed(tree))
        if name == "at_entry":
            entry = builder.input(Observed(Call(name, (Name(str(self._layout.time)),))))
            return apply(Op.WHERE, apply(Op.LESS, entry, self._time), self.past(tree, 1), self.value(x))
        return apply(Op.WHERE, self._rows_before(), self.past(tree, 1), self.value(x))
