"""Turning a graph of values into instructions and registers, and running them."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.engine.builder import Builder, Memory, Pace, Value
from cohortq.kernels.machine import Code, Op, PseudoPeople, simulate


@dataclass(frozen=True)
class Outcome:
    tallies: dict[Hashable, Floats]  # (cells, periods)
    records: dict[Hashable, Floats]  # (periods, pseudo-people); missing outside follow-up


class Program:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        live, memories = _needed(builder)
        self.code = _Linker(builder, live, memories).code()
        used = {value.number for value in live if value.op == Op.INPUT}
        self.inputs = [key if number in used else None for key, number in builder.inputs.items()]
        self.places = builder.parameters
        self.tallies = list(builder.tallies)

    def parameters(self, cells: int) -> Floats:
        """The constants are filled in. What was reserved is missing, until it is written at `places[key]`."""
        parameters = np.full((cells, self._builder.parameter_count), np.nan)
        parameters[:, list(self._builder.constants)] = list(self._builder.constants.values())
        return parameters

    def run(
        self, parameters: Floats, inputs: Floats, pseudo_people: PseudoPeople, periods: int, key: int
    ) -> Outcome:
        builder = self._builder
        cell, _, low, high = pseudo_people.segments.T
        size = int((high - low) @ np.diff(pseudo_people.copies)[cell, 0]) if builder.records else 0
        tallies = np.zeros((len(parameters), len(builder.tallies), periods))
        records = np.full((len(builder.records), periods, size), np.nan)
        simulate(self.code, parameters, inputs, pseudo_people, np.uint64(key), tallies, records)
        return Outcome(
            {name: tallies[:, k] for name, k in builder.tallies.items()},
            {name: records[k] for name, k in builder.records.items()},
        )


def gather(person: Ints, cell: Ints, entry: Ints, copies: Ints) -> PseudoPeople:
    """`person` lists the places, in order of cell and entry. `cell` and `entry` are by person."""
    cells = cell[person]
    entries = entry[person]
    low = np.flatnonzero((np.diff(cells, prepend=-1) != 0) | (np.diff(entries, prepend=-1) != 0))
    return PseudoPeople(
        person, np.column_stack([cells[low], entries[low], low, np.append(low[1:], len(person))]), copies
    )


def _needed(builder: Builder) -> tuple[list[Value], list[Memory]]:
    """What the outputs depend on, in this period or through a memory."""
    live = {builder.zero, *builder.outputs}
    pending = list(builder.outputs)
    memories: dict[Memory, None] = {}
    while pending:
        value = pending.pop()
        more = list(value.operands)
        if (memory := value.memory) is not None and memory not in memories:
            assert memory.now is not None
            memories[memory] = None
            more += [memory.now, *memory.before.values()]
        pending += [other for other in dict.fromkeys(more) if other not in live]
        live.update(more)
    return [value for value in builder.values if value in live], list(memories)


class _Linker:
    def __init__(self, builder: Builder, live: list[Value], memories: list[Memory]) -> None:
        self._memories = memories
        self._once = [value for value in live if value.pace == Pace.FIXED]
        self._each = [value for value in live if value.pace != Pace.FIXED and value.op is not None]
        self._slots: dict[tuple[int, int, int], int] = {}
        self._instructions: list[list[int]] = []
        self._terms: list[tuple[int, int]] = [(0, 0)]
        self._register: dict[Value | Memory, int] = {}
        self._computed_in: dict[Value, Memory] = {}  # values that are written straight into a history
        self._registers = 0
        # One register more than the history is long, so that the one written is never one that is read.
        for memory in memories:
            self._register[memory] = self._new(len(memory.before) + 1)

    def _new(self, count: int = 1) -> int:
        self._registers += count
        return self._registers - count

    def _recalled(self, memory: Memory, back: int) -> int:
        return self._slots.setdefault(
            (self._register[memory], len(memory.before) + 1, back), len(self._slots)
        )

    def _slot(self, value: Value) -> int:
        if value.memory is not None:
            return self._recalled(value.memory, value.number)
        if value in self._computed_in:
            return self._recalled(self._computed_in[value], 0)
        return self._slots.setdefault((self._register[value], 1, 0), len(self._slots))

    def _emit(self, op: Op, target: int, operands: tuple[Value, ...], number: int = 0) -> None:
        self._instructions.append(
            [op, target, *map(self._slot, operands), *[0] * (4 - len(operands)), number]
        )

    def _compute(self, value: Value) -> None:
        assert value.op is not None
        if value.op == Op.WHERE and self._is_in_place(value):
            return self._emit(Op.AT_ENTRY, self._slot(value), value.operands[2:])
        if value.op != Op.LINEAR:
            return self._emit(value.op, self._slot(value), value.operands, value.number)
        terms = list(zip(value.coefficients, map(self._slot, value.operands[1:]), strict=True))
        self._emit(Op.LINEAR, self._slot(value), value.operands[:1], len(self._terms))
        self._terms += [(len(terms), 0), *terms]

    def _is_in_place(self, where: Value) -> bool:
        return (
            where in self._computed_in
            and self._computed_in.get(where.operands[1]) is self._computed_in[where]
        )

    def _drawn_after_entry(self, kept: dict[Value | None, list[Memory]]) -> dict[Value, Memory]:
        """Values whose only use is to enter a history in every period but the first. They can be written there."""
        uses = Counter(operand for value in self._each for operand in value.operands)
        return {
            value.operands[1]: kept[value][0]
            for value in self._each
            if value.op == Op.WHERE and value.operands[0].op == Op.STEP and value in kept
            if uses[value.operands[1]] == 1 and value.operands[1] not in kept
        }

    def code(self) -> Code:
        for value in self._once:
            self._register[value] = self._new()
            self._compute(value)
        for memory in self._memories:
            for back, value in memory.before.items():
                self._emit(Op.COPY, self._recalled(memory, back), (value,))
        loop = len(self._instructions)
        self._period()
        arrays = (
            np.array(rows, dtype=np.int64) for rows in (self._instructions, self._terms, list(self._slots))
        )
        return Code(next(arrays), loop, next(arrays), next(arrays), self._registers)

    def _period(self) -> None:
        """A register is used again once its value has been read for the last time, which keeps the block small."""
        last = {operand: value for value in self._each for operand in value.operands}
        computed = set(self._each)
        free = list[int]()
        kept: dict[Value | None, list[Memory]] = {}
        for memory in self._memories:
            kept.setdefault(memory.now, []).append(memory)
        drawn_into = self._drawn_after_entry(kept)
        for value in [*(now for now in kept if now is not None and now not in computed), *self._each]:
            memories = kept.get(value, [])
            if value in computed:
                if memories:
                    self._computed_in[value], *memories = memories
                elif value in drawn_into:
                    self._computed_in[value] = drawn_into[value]
                else:
                    self._register[value] = free.pop() if free else self._new()
                self._compute(value)
            for memory in memories:
                self._emit(Op.COPY, self._recalled(memory, 0), (value,))
            if value in computed:
                spent = [v for v in dict.fromkeys((*value.operands, value)) if last.get(v, value) is value]
                free += [self._register[v] for v in spent if v in computed and v not in self._computed_in]
