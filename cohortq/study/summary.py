"""From a study's batches to its result table. How the replicates were cut into batches leaves no trace."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from cohortq.common.notes import Note, warning
from cohortq.errors import counted
from cohortq.results.batch import Batch, Row
from cohortq.results.summaries import Replicates, cohort_rows, empty_rows, simulation_rows, with_e_values
from cohortq.results.summary_notes import (
    missing_intervals,
    noisy_estimates,
    noisy_truths,
    unbounded_resamples,
)
from cohortq.results.vocabulary import KEYS, SOME_RESAMPLES, Coefficient
from cohortq.spec.scenarios import scenario_names
from cohortq.spec.schema import Spec
from cohortq.study.stopping import next_round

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
    summary = Summary()
    bootstrap = spec.bootstrap
    if 0 < bootstrap.replicates * (1 - bootstrap.level) < 1:
        summary.notes.append(warning(f"{bootstrap.replicates} resamples are too few for a usable interval."))
    for scenario in scenario_names(spec):
        of_scenario = list(batches(scenario))
        if not of_scenario or of_scenario[0].first:  # an unfinished study may not have its reference yet
            continue
        reference, *replicates = of_scenario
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
        draws = Replicates(replicates)
        if spec.simulation:
            draws.add_e_values(spec.analyses)
            table = simulation_rows(reference, draws, list(spec.analyses))
            notes = [*missing_intervals(draws.used), *noisy_truths(table)]
        else:
            table = with_e_values(cohort_rows(reference, draws, spec.bootstrap), spec.analyses)
            notes = [
                *empty_rows(reference),
                *unbounded_resamples(table, draws.used, bootstrap),
                *noisy_estimates(table),
            ]
        summary.notes += [note.about(scenario=scenario) for note in notes]
        for (analysis, key), values in table.items():
            known = {name: value + 0 for name, value in values.items() if not math.isnan(value)}
            summary.rows.append({**dict(zip(KEYS, (scenario, analysis, *key), strict=True)), **known})
        _count_failures(summary, reference, replicates, table, list(spec.analyses))
    return summary


def _count_failures(
    summary: Summary,
    reference: Batch,
    batches: list[Batch],
    table: dict[Row, dict[str, float]],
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
        if any(values["replicates"] for (analysis, _), values in table.items() if analysis == name):
            message = (
                f"{reasons.total():,} of {counted(total, 'replicate')} failed for some rows or all, which rest on "
                f"the others alone (see `failed`). {common}"
            )
            summary.notes.append(warning(message).about(name, reference.scenario))
        else:
            summary.errors.append(
                warning(f"every replicate failed. {common}").about(name, reference.scenario)
            )
