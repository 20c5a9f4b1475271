"""The Monte Carlo loop: a register machine whose every instruction acts on a block of pseudo-people.

`engine.builder` compiles expression trees to its programs. Each instruction is a short SIMD loop over registers
that stay in the cache, so decoding costs next to nothing, and a new spec needs no new machine code.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.distributions import (
    FAR_DEPTH,
    mix,
    near_probit,
    poisson_quantile,
    probit,
    tail_depth,
    truncated_probit,
    uniform,
)
from cohortq.kernels.jit import inlined, kernel, lean
from cohortq.kernels.lanes import fma_four, load_run, store_run
from cohortq.kernels.llvm import WIDTH, filled, widen
from cohortq.kernels.vector import aligned, dot, exp, expit, log

LANES = 512
# Of the registers. At a power of two, the processor would take loads for clashes with stores.
_STRIDE = LANES + WIDTH
_RUN = 4 * WIDTH  # lanes that `load_run` takes


class Op(IntEnum):
    # These take numbers from outside the registers, or put them there.
    PARAMETER = auto()
    INPUT = auto()
    PRESENT = auto()  # 1, or 0 on the lanes that pad a block
    STEP = auto()  # periods since entry
    RANDOM = auto()
    LINEAR = auto()
    TALLY = auto()
    RECORD = auto()
    STOP = auto()  # leave the block once its operand is 0 on every lane
    AT_ENTRY = auto()  # copy its operand in the first period, and later leave the register as it is
    # The language's own, with its rules for missing values.
    COPY = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MIN = auto()
    MAX = auto()
    EQUAL = auto()
    UNEQUAL = auto()
    LESS = auto()
    AT_MOST = auto()
    AND = auto()
    OR = auto()
    WHERE = auto()
    IS_MISSING = auto()
    SQRT = auto()
    FLOOR = auto()
    LOG = auto()
    EXP = auto()
    EXPIT = auto()
    WEIGH = auto()  # a * b, but 0 where a is 0 whatever b is
    CLIP = auto()  # the greater of b and the lesser of a and c
    PROBIT = auto()
    # Not vectorised. The draws are made only where their last operand is not 0.
    FLOOR_DIVIDE = auto()
    MODULO = auto()
    POWER = auto()
    TRUNCATED = auto()
    POISSON = auto()


class Code(NamedTuple):
    instructions: Ints  # (n, 7): op, the slot written, four slots read, a number
    loop: int  # those before this one run once a block, and the rest once a period
    terms: Ints  # (n, 2): the parameter and the slot of each term of LINEAR
    slots: (
        Ints  # (n, 3): first register, number of registers, periods back. A history goes round its registers
    )
    registers: int


class PseudoPeople(NamedTuple):
    """Who is simulated. Pseudo-people are copies of places, and are made as they are needed."""

    person: Ints  # for each place, a column of the inputs. A person drawn twice has two places
    segments: Ints  # (n, 4): cell, first period, and a range of places that share those
    copies: Ints  # (cells, 2): a range of copy numbers


class _Block(NamedTuple):
    """Room for the pseudo-people who are followed together."""

    registers: Floats  # (registers, _STRIDE)
    at: np.ndarray  # each slot's register in this period
    ones: Floats
    person: Ints
    counter: np.ndarray  # of each one's random numbers


@inlined
def _padded(lanes: int) -> int:
    return (lanes + 15) // 16 * 16


@inlined
def _known(a: float, b: float, value: bool) -> float:
    return math.nan if (a != a) | (b != b) else 1.0 if value else 0.0


@inlined
def _lesser(x: float, y: float) -> float:
    return x if (x < y) | (x != x) else y


@inlined
def _greater(x: float, y: float) -> float:
    return x if (x > y) | (x != x) else y


@inlined
def _any_log(x: float) -> float:
    tiny = x < 1e-300
    value = log(x * 2.0**200 if tiny else x) - (138.62943611198907 if tiny else 0.0)
    return value if (x > 0.0) & (x < math.inf) else -math.inf if x == 0.0 else x if x > 0.0 else math.nan


@lean
def _arithmetic(op: int, r: Floats, o: int, a: int, b: int, c: int, n: int) -> None:
    widen()
    if op == Op.COPY:
        for i in range(n):
            r[o, i] = r[a, i]
    elif op == Op.ADD:
        for i in range(n):
            r[o, i] = r[a, i] + r[b, i]
    elif op == Op.SUBTRACT:
        for i in range(n):
            r[o, i] = r[a, i] - r[b, i]
    elif op == Op.MULTIPLY:
        for i in range(n):
            r[o, i] = r[a, i] * r[b, i]
    elif op == Op.DIVIDE:
        for i in range(n):
            r[o, i] = r[a, i] / r[b, i]
    elif op == Op.MIN:
        for i in range(n):
            r[o, i] = _lesser(r[a, i], r[b, i])
    elif op == Op.MAX:
        for i in range(n):
            r[o, i] = _greater(r[a, i], r[b, i])
    elif op == Op.EQUAL:
        for i in range(n):
            r[o, i] = _known(r[a, i], r[b, i], r[a, i] == r[b, i])
    elif op == Op.UNEQUAL:
        for i in range(n):
            r[o, i] = _known(r[a, i], r[b, i], r[a, i] != r[b, i])
    elif op == Op.LESS:
        for i in range(n):
            r[o, i] = _known(r[a, i], r[b, i], r[a, i] < r[b, i])
    elif op == Op.AT_MOST:
        for i in range(n):
            r[o, i] = _known(r[a, i], r[b, i], r[a, i] <= r[b, i])
    elif op == Op.AND:
        for i in range(n):
            x = r[a, i]
            y = r[b, i]
            r[o, i] = 0.0 if (x == 0.0) | (y == 0.0) else _known(x, y, True)
    elif op == Op.OR:
        for i in range(n):
            x = r[a, i]
            y = r[b, i]
            r[o, i] = 1.0 if (abs(x) > 0.0) | (abs(y) > 0.0) else _known(x, y, False)
    elif op == Op.WHERE:
        for i in range(n):
            test = r[a, i]
            x = r[b, i]
            y = r[c, i]
            r[o, i] = test if test != test else x if test != 0.0 else y
    elif op == Op.IS_MISSING:
        for i in range(n):
            r[o, i] = r[a, i] != r[a, i]
    elif op == Op.SQRT:
        for i in range(n):
            r[o, i] = np.sqrt(r[a, i])
    elif op == Op.FLOOR:
        for i in range(n):
            r[o, i] = np.floor(r[a, i])
    elif op == Op.LOG:
        for i in range(n):
            r[o, i] = _any_log(r[a, i])
    elif op == Op.EXP:
        for i in range(n):
            x = r[a, i]
            y = exp(r[a, i])
            r[o, i] = math.inf if x > 709.0 else 0.0 if x < -708.0 else y
    elif op == Op.EXPIT:
        for i in range(n):
            r[o, i] = expit(r[a, i])
    elif op == Op.WEIGH:
        for i in range(n):
            x = r[a, i]
            y = r[b, i]
            r[o, i] = 0.0 if x == 0.0 else x * y
    elif op == Op.CLIP:
        for i in range(n):
            r[o, i] = _greater(_lesser(r[a, i], r[c, i]), r[b, i])
    else:
        _probits(r[o, :n], r[a, :n])


@lean
def _probits(out: Floats, p: Floats) -> None:
    """In short loops, of which the processor can overlap more turns than of one long loop."""
    widen()
    far = 0
    for i in range(len(p)):
        out[i] = tail_depth(p[i])
        far += out[i] > FAR_DEPTH
    for i in range(len(p)):
        out[i] = near_probit(p[i], out[i])
    for i in range(len(p) if far else 0):  # next to never
        out[i] = probit(p[i])


@lean
def _one_by_one(op: int, r: Floats, o: int, a: int, b: int, c: int, d: int, n: int) -> None:
    for i in range(n):
        x = r[a, i]
        y = r[b, i]
        if op == Op.FLOOR_DIVIDE:
            r[o, i] = np.floor_divide(x, y)
        elif op == Op.MODULO:
            r[o, i] = np.mod(x, y)
        elif op == Op.POWER:
            r[o, i] = math.nan if x != x or y != y else x**y
        elif r[d, i] == 0.0:
            r[o, i] = 0.0
        else:
            r[o, i] = (
                truncated_probit(x, y, r[c, i]) if op == Op.TRUNCATED else poisson_quantile(x, y, r[c, i])
            )


@lean
def _linear(
    r: Floats, o: int, start: int, terms: Ints, at: np.ndarray, parameters: Floats, first: int, n: int
) -> None:
    """terms[first] holds the number of terms that follow. An infinite sum is missing: no model can use it."""
    widen()
    zero = filled(0.0)
    for lane in range(0, n, 2 * _RUN):  # eight sums at a time, so that none waits for its own last term
        place = np.int64(start) * _STRIDE + lane
        left = load_run(r, place)
        right = load_run(r, place + _RUN)
        for k in range(first + 1, first + 1 + terms[first, 0]):
            coefficient = filled(parameters[np.uint64(terms[k, 0])])
            place = np.int64(at[np.uint64(terms[k, 1])]) * _STRIDE + lane
            left = fma_four(coefficient, load_run(r, place), left)
            right = fma_four(coefficient, load_run(r, place + _RUN), right)
        place = np.int64(o) * _STRIDE + lane
        store_run(r, place, fma_four(zero, left, left))
        store_run(r, place + _RUN, fma_four(zero, right, right))


@kernel
def simulate(
    code: Code,
    parameters: Floats,
    inputs: Floats,
    pseudo_people: PseudoPeople,
    key: np.uint64,
    tallies: Floats,
    records: Floats,
) -> None:
    """Follow every pseudo-person to the last period of `tallies`, which is (cells, tallies, periods).

    `parameters` is (cells, parameters), and `inputs` (inputs, people). `records` is (records, periods,
    pseudo-people), in order of segment, place and copy. A random number depends on the key, its stream, the
    period, the place and the copy, and not on the block or on what else the program does.
    """
    r = aligned(code.registers * _STRIDE).reshape(code.registers, _STRIDE)
    block = _Block(
        r,
        np.zeros(len(code.slots), np.uint64),
        np.ones(LANES),
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.uint64),
    )
    done = 0
    for segment in range(len(pseudo_people.segments)):
        cell, entry, low, high = pseudo_people.segments[segment]
        copies = pseudo_people.copies[cell, 1] - pseudo_people.copies[cell, 0]
        for first in range(0, (high - low) * copies, LANES):
            present = min(LANES, (high - low) * copies - first)
            for i in range(_padded(present)):
                place, copy = divmod(first + min(i, present - 1), copies)
                block.person[i] = pseudo_people.person[low + place]
                block.counter[i] = (
                    (pseudo_people.copies[cell, 0] + copy) * len(pseudo_people.person) + low + place
                )
            _follow(code, parameters[cell], inputs, block, present, entry, key, tallies[cell], records, done)
            done += present


@lean
def _follow(
    code: Code,
    parameters: Floats,
    inputs: Floats,
    block: _Block,
    present: int,
    entry: int,
    key: np.uint64,
    tallies: Floats,
    records: Floats,
    done: int,
) -> None:
    """One block, from its entry to the last period. `done` pseudo-people came before it."""
    widen()
    r, at, ones, person, counter = block
    n = _padded(present)
    stopped = False
    for slot in range(len(at)):
        base, size, back = code.slots[slot, 0], code.slots[slot, 1], code.slots[slot, 2]
        at[slot] = base + (-back) % size
    for period in range(entry, tallies.shape[1]):
        for line in range(0 if period == entry else code.loop, len(code.instructions)):
            op = code.instructions[line, 0]
            number = code.instructions[line, 6]
            o = at[code.instructions[line, 1]]
            a = at[code.instructions[line, 2]]
            b = at[code.instructions[line, 3]]
            c = at[code.instructions[line, 4]]
            if op >= Op.FLOOR_DIVIDE:
                _one_by_one(op, r, o, a, b, c, at[code.instructions[line, 5]], n)
            elif op >= Op.COPY:
                _arithmetic(op, r, o, a, b, c, n)
            elif op == Op.LINEAR:
                _linear(r, o, a, code.terms, at, parameters, number, n)
            elif op == Op.RANDOM:
                stream = mix(mix(key, np.uint64(number)), np.uint64(period))
                for i in range(n):
                    r[o, i] = uniform(stream, counter[i])
            elif op == Op.TALLY:
                tallies[number, period] += dot(ones[:n], r[a])
            elif op == Op.STOP:
                stopped = dot(ones[:n], r[a]) == 0.0
            elif op == Op.AT_ENTRY:
                for i in range(n if period == entry else 0):
                    r[o, i] = r[a, i]
            elif op == Op.RECORD:
                for i in range(present):
                    records[number, period, done + i] = r[a, i]
            elif op == Op.INPUT:
                for i in range(n):
                    r[o, i] = inputs[number, person[i]]
            elif op == Op.PRESENT:
                for i in range(n):
                    r[o, i] = i < present
            else:
                value = parameters[number] if op == Op.PARAMETER else float(period - entry)
                for i in range(n):
                    r[o, i] = value
        if stopped:
            return
        for slot in range(len(at)):  # each history moves on by one register
            base = code.slots[slot, 0]
            following = np.int64(at[slot]) + 1
            at[slot] = following if following < base + code.slots[slot, 1] else base
