"""Building a program for one period, as a graph of values.

Equal operations on equal values are one value, so strategies share their random numbers and whatever else
does not depend on them. A value that cannot change with time is computed once a block.
"""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from cohortq.kernels.machine import Op


class Pace(IntEnum):
    FIXED = 0
    TIMED = 1  # changes with time, but with nothing that is drawn
    DRAWN = 2


@dataclass(eq=False)
class Value:
    op: Op | None  # None is a value that `memory` kept, `number` periods ago
    operands: tuple["Value", ...]
    number: int
    pace: Pace
    coefficients: tuple[int, ...] = ()  # of LINEAR: a parameter for each operand after the first
    memory: "Memory | None" = None


@dataclass(eq=False)
class Memory:
    """Keeps the last few values of something."""

    before: dict[int, Value] = field(default_factory=dict)  # at entry, by periods back
    now: Value | None = None


class Builder:
    def __init__(self) -> None:
        self.values: list[Value] = []  # operands come before what uses them
        self.outputs: list[Value] = []
        self.constants: dict[int, float] = {}  # by parameter
        self.parameters: dict[Hashable, slice] = {}
        self.parameter_count = 0
        self.inputs: dict[Hashable, int] = {}
        self.tallies: dict[Hashable, int] = {}
        self.records: dict[Hashable, int] = {}
        self._known: dict[Hashable, Value] = {}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def _value(self, value: Value) -> Value:
        key = (value.op, value.operands, value.number, value.coefficients, value.memory)
        if key not in self._known:
            self._known[key] = value
            self.values.append(value)
        return self._known[key]

    def apply(self, op: Op, *operands: Value) -> Value:
        return self._value(
            Value(op, operands, 0, max((value.pace for value in operands), default=Pace.FIXED))
        )

    def reserve(self, key: Hashable, size: int) -> range:
        """Parameters that the caller will fill in, under this key, before each run."""
        if key not in self.parameters:
            self.parameters[key] = slice(self.parameter_count, self.parameter_count + size)
            self.parameter_count += size
        return range(self.parameters[key].start, self.parameters[key].stop)

    def parameter(self, index: int) -> Value:
        return self._value(Value(Op.PARAMETER, (), index, Pace.FIXED))

    def constant(self, number: float) -> Value:
        index = self.reserve(float(number).hex(), 1)[0]
        self.constants[index] = number
        return self.parameter(index)

    def input(self, key: Hashable) -> Value:
        """A number that the caller will supply for each person."""
        return self._value(Value(Op.INPUT, (), self.inputs.setdefault(key, len(self.inputs)), Pace.FIXED))

    def step(self) -> Value:
        return self._value(Value(Op.STEP, (), 0, Pace.TIMED))

    def random(self, stream: str) -> Value:
        """A uniform number, new in each period."""
        number = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:7], "little")
        return self._value(Value(Op.RANDOM, (), number, Pace.DRAWN))

    def where(self, test: Value | None, a: Value, b: Value) -> Value:
        """No test is one that always holds."""
        return a if test is None else self.apply(Op.WHERE, test, a, b)

    def both(self, a: Value | None, b: Value | None) -> Value | None:
        return a or b if a is None or b is None else self.apply(Op.AND, a, b)

    def either(self, a: Value | None, b: Value) -> Value:
        return b if a is None else self.apply(Op.OR, a, b)

    def linear(self, coefficients: Sequence[int], columns: Sequence[Value]) -> Value:
        """A linear predictor. The slower terms are summed apart, so that their sum is shared or computed once."""
        total = self.zero
        for pace in Pace:
            if terms := [term for term in zip(coefficients, columns, strict=True) if term[1].pace == pace]:
                multipliers, operands = zip(*terms, strict=True)
                total = self._value(Value(Op.LINEAR, (total, *operands), 0, pace, multipliers))
        return total

    def recall(self, memory: Memory, back: int, at_entry: Sequence[Value]) -> Value:
        """What `memory` was given `back` periods ago. `at_entry` holds its values 1 to `back` periods before entry."""
        memory.before.update(enumerate(at_entry, 1))
        return self._value(Value(None, (), back, Pace.DRAWN, memory=memory))

    def tally(self, key: Hashable, value: Value) -> None:
        """Sum a value over the pseudo-people of each cell, in each period."""
        self._output(Op.TALLY, self.tallies, key, value)

    def record(self, key: Hashable, value: Value) -> None:
        """Keep a value for every pseudo-person and period."""
        self._output(Op.RECORD, self.records, key, value)

    def _output(self, op: Op, known: dict[Hashable, int], key: Hashable, value: Value) -> None:
        if key not in known:
            known[key] = len(known)
            self.outputs.append(self._value(Value(op, (value,), known[key], Pace.DRAWN)))

    def stop_without(self, alive: Sequence[Value]) -> None:
        total = alive[0]
        for value in alive[1:]:
            total = self.apply(Op.ADD, total, value)
        self.outputs.append(self._value(Value(Op.STOP, (total,), 0, Pace.DRAWN)))
