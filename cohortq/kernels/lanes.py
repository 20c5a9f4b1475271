"""Eight numbers as one value, for sums that stay in registers while several columns pass.

LLVM does not vectorise a sum by itself, since that changes the order of adding. Here the order is ours, and the
same whatever the width of the processor's registers.
"""

from typing import Any

from cohortq.kernels.jit import inlined
from cohortq.kernels.llvm import WIDTH, filled, lanes_fma, load, store, total

Lanes = Any
Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def four_zeros() -> Four:
    """Four running sums, at their start."""
    return filled(0.0), filled(0.0), filled(0.0), filled(0.0)


@inlined
def load_four(x: Any, first: int, at: int) -> Four:
    """From four rows of a matrix. Its last row stands in for those beyond."""
    n = x.shape[1]
    last = len(x) - 1
    return (
        load(x, first * n + at),
        load(x, min(first + 1, last) * n + at),
        load(x, min(first + 2, last) * n + at),
        load(x, min(first + 3, last) * n + at),
    )


@inlined
def load_run(x: Any, at: Any) -> Four:
    """The items that follow one another from `at`."""
    return load(x, at), load(x, at + WIDTH), load(x, at + 2 * WIDTH), load(x, at + 3 * WIDTH)


@inlined
def store_run(x: Any, at: Any, values: Four) -> None:
    """The reverse of `load_run`."""
    store(x, at, values[0])
    store(x, at + WIDTH, values[1])
    store(x, at + 2 * WIDTH, values[2])
    store(x, at + 3 * WIDTH, values[3])


@inlined
def fma_four(a: Lanes, b: Four, sums: Four) -> Four:
    """sums[k] + a * b[k], for each of the four."""
    return (
        lanes_fma(a, b[0], sums[0]),
        lanes_fma(a, b[1], sums[1]),
        lanes_fma(a, b[2], sums[2]),
        lanes_fma(a, b[3], sums[3]),
    )


@inlined
def total_four(sums: Four) -> tuple[float, float, float, float]:
    """Each of the four, summed over its lanes."""
    return total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
