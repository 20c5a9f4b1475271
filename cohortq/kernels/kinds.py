"""People with equal histories, told apart by a 64-bit hash.

Among 100,000 kinds, the chance that any two are merged is 3e-10.
"""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.distributions import mix
from cohortq.kernels.jit import kernel
from cohortq.kernels.llvm import bits, widen
from cohortq.kernels.matrix import gather, group_starts, longest_group


@kernel
def history_hashes(values: Floats, starts: Ints) -> np.ndarray:
    """A hash of each person's values, in their order."""
    places = np.empty(longest_group(starts), np.uint64)
    for k in range(len(places)):
        places[k] = mix(np.uint64(1), np.uint64(k))
    out = np.zeros(len(starts) - 1, np.uint64)
    for person in range(len(out)):
        history = values[starts[person] : starts[person + 1]]
        total = np.uint64(0)
        for k in range(len(history)):
            total += mix(places[k], np.uint64(bits(history[k])))
        out[person] = total
    return out


@kernel
def one_of_each(hashes: np.ndarray, starts: Ints) -> tuple[Ints, Ints, Floats]:
    """The rows of the first person of each kind, the number of each one's rows, and how many are of that kind."""
    people = len(hashes)
    size = 16
    while size < 4 * people:
        size *= 2
    # a slot holds 1 + a kind's first person
    slots = np.zeros(size, np.uint32)
    mask = np.uint64(size - 1)
    firsts = np.empty(people + 1, np.int64)
    counts = np.zeros(people + 1, np.int32)
    kinds = 0
    for person in range(people):
        key = hashes[person]
        slot = key & mask
        # Whether a person is of a new kind cannot be foreseen, so only a collision takes a branch.
        while True:
            first = np.uint32(slots[slot] + (slots[slot] == 0) * (person + 1))
            if hashes[np.uint32(first - 1)] == key:
                break
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = first
        firsts[np.uint64(kinds)] = person
        counts[first] += 1
        kinds += first == person + 1
    lengths = np.empty(kinds, np.int64)
    copies = np.empty(kinds)
    kept = 0
    rows = np.empty(starts[-1], np.int64)
    for kind in range(kinds):
        person = firsts[kind]
        lengths[kind], copies[kind] = starts[person + 1] - starts[person], counts[person + 1]
        for row in range(starts[person], starts[person + 1]):
            rows[kept] = row
            kept += 1
    return rows[:kept], lengths, copies


@kernel
def kinds_of_people(table: Floats) -> Floats:
    """The rows of one person of each kind. `table` is (columns, rows), and ends in an id of 1, 2, ... in order.

    The id gives way to the number of people of that kind on its first row, and 0 on its others.
    """
    widen()
    id = table[len(table) - 1]
    hashes = np.ones(table.shape[1], np.uint64)
    for j in range(len(table) - 1):
        column = table[j]
        for i in range(len(id)):
            hashes[i] = mix(hashes[i], np.uint64(bits(column[i])))
    if id[-1] == len(id):
        starts = np.arange(len(id) + 1)
    else:
        starts = group_starts(id.astype(np.int64))
        hashes = history_hashes(hashes.view(np.float64), starts)
    rows, lengths, copies = one_of_each(hashes, starts)
    kept = gather(table, rows)
    row = 0
    kept[len(table) - 1] = 0.0
    for kind in range(len(copies)):
        kept[len(table) - 1, row] = copies[kind]
        row += lengths[kind]
    return kept
