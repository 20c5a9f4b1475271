"""From a study's batches to its result table. How the replicates were cut into batches leaves no trace."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cohortq.arrays import Floats
from cohortq.batch import Batch, Row
from cohortq.errors import counted
from cohortq.intervals import bootstrap_interval
from cohortq.notes import Note, warning
from cohortq.performance import performance
from cohortq.results import KEYS, SOME_RESAMPLES, Coefficient, quantity
from cohortq.spec.scenarios import scenario_names
from cohortq.spec.schema import Bootstrap, Spec
from cohortq.stopping import next_round
from cohortq.summary_notes import missing_intervals, noisy_estimates, noisy_truths, unbounded_resamples

_REASONS_SHOWN = 3


@dataclass
class Summary:
    rows: list[dict[str, Any]] = field(default_factory=list)  # a value that does not apply is left out
    notes: list[Note] = field(default_factory=list)
    coefficients: list[tuple[str, Coefficient]] = field(default_factory=list)
    errors: list[Note] = field(default_factory=list)  # results that were asked for and do not exist
    further: dict[str, int] = field(default_factory=dict)  # scenarios short of [stop], and their next totals


def summarise(spec: Spec, batches: Callable[[str], Iterable[Batch]]) -> Summary:
    """`batches` gives all of one scenario's, in order from the reference."""
    summary, bootstrap = Summary(), spec.bootstrap
    if 0 < bootstrap.replicates * (1 - bootstrap.level) < 1:
        summary.notes.append(warning(f"{bootstrap.replicates} resamples are too few for a usable interval."))
    for scenario in scenario_names(spec):
        own = list(batches(scenario))
        if not own or own[0].first:  # an unfinished study may not have its reference yet
            continue
        reference, *replicates = own
        total, shortfall = next_round(spec, replicates)
        if total > sum(len(batch.values) for batch in replicates):
            summary.further[scenario] = total
        elif shortfall:
            summary.notes.append(warning(shortfall).about(scenario=scenario))
        summary.notes += [note.about(scenario=scenario) for note in reference.notes]
        summary.errors += [
            warning(failure.reason).about(failure.analysis, scenario) for failure in reference.failures
        ]
        summary.coefficients += reference.coefficients
        draws = _Draws(replicates)
        if spec.simulation:
            found = _simulation_rows(reference, draws, list(spec.analyses))
            notes = [*missing_intervals(draws.used), *noisy_truths(found)]
        else:
            found = _cohort_rows(reference, draws, spec.bootstrap)
            notes = [
                *_empty_rows(reference),
                *unbounded_resamples(found, draws.used, bootstrap),
                *noisy_estimates(found),
            ]
        summary.notes += [note.about(scenario=scenario) for note in notes]
        for (analysis, key), values in found.items():
            known = {name: value + 0 for name, value in values.items() if not math.isnan(value)}
            summary.rows.append({**dict(zip(KEYS, (scenario, analysis, *key), strict=True)), **known})
        _count_failures(summary, reference, replicates, found, list(spec.analyses))
    return summary


class _Draws:
    def __init__(self, batches: list[Batch]) -> None:
        self.total = sum(len(batch.values) for batch in batches)
        self.parts: dict[Row, list[Floats]] = {}
        self.used: dict[Row, Floats] = {}  # what `of` has given
        for batch in batches:
            for k, row in enumerate(batch.rows):
                self.parts.setdefault(row, []).append(batch.values[:, k])

    def of(self, row: Row) -> tuple[Floats, dict[str, float]]:
        """The replicates that gave this row a value, and how many did and did not."""
        values = np.concatenate(self.parts[row]) if row in self.parts else np.empty((0, 4))
        values = values[~np.isnan(values[:, 0])]
        self.used[row] = values
        return values, {"replicates": len(values), "failed": self.total - len(values)}


def _cohort_rows(reference: Batch, draws: _Draws, bootstrap: Bootstrap) -> dict[Row, dict[str, float]]:
    found = {}
    for row, own in zip(reference.rows, reference.values[0].tolist(), strict=True):
        kind = quantity(row[1].quantity)
        found[row] = dict(zip(("estimate", "se", "lower", "upper"), own, strict=True), replicates=0, failed=0)
        if draws.total and not kind.diagnostic:
            values, tally = draws.of(row)
            found[row] = {"estimate": own[0], **tally}
            if len(values) > 1 and not math.isnan(own[0]):
                found[row] |= bootstrap_interval(own[0], values[:, 0].copy(), kind, bootstrap)
    return found


def _empty_rows(reference: Batch) -> list[Note]:
    failed = {failure.analysis for failure in reference.failures}
    unknown = np.isnan(reference.values[0, :, 0])
    empty = Counter(
        (name, key.quantity) for (name, key), nan in zip(reference.rows, unknown, strict=True) if nan
    )
    return [
        warning(f"{what} has no finite value on {counted(count, 'row')}, left empty.").about(name)
        for (name, what), count in empty.items()
        if name not in failed
    ]


def _simulation_rows(reference: Batch, draws: _Draws, analyses: list[str]) -> dict[Row, dict[str, float]]:
    truths = dict(zip(reference.rows, reference.values[0].tolist(), strict=True))
    curves = {
        curve: k for k, curve in enumerate(dict.fromkeys((name, *key[:-1]) for name, key in draws.parts))
    }

    def place(row: Row) -> tuple[int, int, float]:
        analysis, key = row
        return (
            analyses.index(analysis),
            curves[analysis, *key[:-1]],
            -math.inf if key.time is None else key.time,
        )

    found = {}
    for row in sorted(draws.parts, key=place):
        values, found[row] = draws.of(row)
        if (truth := truths.get((row[0], row[1]._replace(outcome=""))) or truths.get(row)) is not None:
            found[row] |= {"truth": truth[0], "truth_mcse": truth[1]}
        if len(values):
            with np.errstate(all="ignore"):
                found[row] |= performance(values, found[row].get("truth"), quantity(row[1].quantity).null)
    return found


def _count_failures(
    summary: Summary,
    reference: Batch,
    batches: list[Batch],
    found: dict[Row, dict[str, float]],
    analyses: list[str],
) -> None:
    total = sum(len(batch.values) for batch in batches)
    reported = {failure.analysis for failure in reference.failures}
    for name in (name for name in analyses if name not in reported):
        reasons = Counter(f.reason for batch in batches for f in batch.failures if f.analysis == name)
        if short := reasons.pop(SOME_RESAMPLES, 0):
            message = f"in {short:,} of {counted(total, 'replicate')}, {SOME_RESAMPLES}"
            summary.notes.append(warning(message).about(name, reference.scenario))
        if not reasons:
            continue
        common = " ".join(f"{count:,}: {reason}" for reason, count in reasons.most_common(_REASONS_SHOWN))
        if any(values["replicates"] for (analysis, _), values in found.items() if analysis == name):
            message = (
                f"{reasons.total():,} of {counted(total, 'replicate')} failed for some rows or all, which rest on "
                f"the others alone (see `failed`). {common}"
            )
            summary.notes.append(warning(message).about(name, reference.scenario))
        else:
            summary.errors.append(
                warning(f"every replicate failed. {common}").about(name, reference.scenario)
            )
