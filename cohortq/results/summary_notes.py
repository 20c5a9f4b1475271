"""What a reader must know that shows only once all of a scenario's replicates are in."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.errors import counted, shown
from cohortq.results.batch import Row
from cohortq.results.intervals import unbounded
from cohortq.results.vocabulary import Key, quantity
from cohortq.spec.schema import Bootstrap

Table = Mapping[Row, Mapping[str, float]]  # each row's values, by column
Draws = Mapping[Row, Floats]  # each row's (replicates, layers), without the replicates that failed

NOTICEABLE_NOISE = 0.25  # a Monte Carlo error, as a share of the standard error


def described(key: Key) -> str:
    """A row of the table, in words."""
    words = key.quantity
    if key.term:
        words += f" of '{key.term}'"
    if key.strategy:
        words += f" under '{key.strategy}'"
    if key.time is not None:
        words += f" at {shown(key.time)}"
    return words


def _worst(sizes: Mapping[Row, float]) -> Iterator[tuple[Row, int]]:
    """For each analysis that has any of these rows: that of the greatest size, and how many it has."""
    for analysis, count in Counter(name for name, _ in sizes).items():
        rows = [row for row in sizes if row[0] == analysis]
        yield max(rows, key=sizes.__getitem__), count


def _likewise(rows: int) -> str:
    return f" Likewise on {counted(rows - 1, 'other row')}." if rows > 1 else ""


def unbounded_resamples(table: Table, draws: Draws, bootstrap: Bootstrap) -> Iterator[Note]:
    counts = {}
    for row, values in draws.items():
        count = np.count_nonzero(unbounded(values[:, 0], quantity(row[1].quantity)))
        of_its_log = draws.get((row[0], row[1]._replace(quantity=f"log_{row[1].quantity}")))
        only_overflows = of_its_log is not None and np.isfinite(of_its_log[:, 0]).all()
        if count and not only_overflows and not math.isnan(table[row]["estimate"]):
            counts[row] = int(count)
    for row, rows in _worst(counts):
        analysis, key = row
        kind = quantity(key.quantity)
        limits = np.array([table[row].get(end, math.nan) for end in ("lower", "upper")])
        is_open = unbounded(limits, kind).any()
        cause = (
            "their root is beyond `psi_range`" if key.quantity == "psi" else "a group has no events in them"
        )
        message = (
            f"{described(key)} is {'0 or ' * kind.log_scale}infinite in {counts[row]:,} of "
            f"{counted(len(draws[row]), 'resample')}, as when {cause}. "
            f"They count at their end of the interval{', which is open there' * bool(is_open)}."
        )
        if bootstrap.interval == "normal":
            message += " No normal interval exists, so it is the percentile interval."
        level = warning if is_open else information
        yield level(message + _likewise(rows)).about(analysis)


def noisy_estimates(table: Table) -> Iterator[Note]:
    """Where the noise of a g-formula's simulation is not small beside the bootstrap's standard error."""
    shares = {}
    for (analysis, key), values in table.items():
        noise = table.get((analysis, key._replace(quantity=f"{key.quantity}_mc_error")))
        if noise is not None and values.get("se", 0) > 1e-9:
            shares[analysis, key] = noise["estimate"] / values["se"]
    for row, rows in _worst({row: share for row, share in shares.items() if share > NOTICEABLE_NOISE}):
        yield too_few_samples(row[1], shares[row], "its standard error", rows).about(row[0])


def too_few_samples(key: Key, share: float, measure: str, rows: int = 1) -> Note:
    times = math.ceil((share / 0.1) ** 2)
    return warning(
        f"the Monte Carlo error of {described(key)} is {share:.0%} of {measure}, so another seed would give "
        f"another estimate.{_likewise(rows)} Raise `samples`, to about {times:,} times as many pseudo-people."
    )


def noisy_truths(table: Table) -> Iterator[Note]:
    shares = {
        row: values["truth_mcse"] / values["empirical_se"]
        for row, values in table.items()
        if "truth_mcse" in values and values.get("empirical_se", 0) > 1e-9 and values["replicates"] >= 10
    }
    for row, rows in _worst({row: share for row, share in shares.items() if share > NOTICEABLE_NOISE}):
        yield warning(
            f"the Monte Carlo error of the true {described(row[1])} is {shares[row]:.0%} of the estimates' spread, "
            f"which distorts bias and coverage.{_likewise(rows)} Raise `truth_n`."
        ).about(row[0])


def missing_intervals(draws: Draws) -> Iterator[Note]:
    """In a simulation, the rows on which some replicates have an interval and others have none."""
    counts = {}
    for row, values in draws.items():
        count = np.count_nonzero(np.isnan(values[:, 2:]).any(axis=1))
        if 0 < count < len(values):
            counts[row] = int(count)
    for row, rows in _worst(counts):
        total = len(draws[row])
        level = warning if counts[row] > 0.05 * total else information
        yield level(
            f"{described(row[1])} has no interval in {counts[row]:,} of {counted(total, 'replicate')}. "
            f"Its coverage and power are over the others.{_likewise(rows)}"
        ).about(row[0])
