"""Running a cell as a simulation study, and what it must show."""

import math
import re
import warnings
import zlib
from dataclasses import dataclass, replace

import pandas as pd

import cohortq
from calibration.cells import Cell, Keys

PEOPLE = 2000
REPLICATES = 300
RESAMPLED_PEOPLE = 1000  # where each replicate has a bootstrap of its own
RESAMPLED_REPLICATES = 100
SECOND_LOOK = 4  # times as many, for a cell that misses: among so many, some do by chance
_LIMIT = 3  # Monte Carlo errors
_CONSERVATIVE = re.compile("take the weights as known|are a little wide")
PASSES = ("calibrated", "conservative", "unbiased", "shown biased", "warned", "refused")


@dataclass(frozen=True)
class Verdict:
    cell: str
    outcome: str  # one of PASSES, or why it fails
    replicates: int = 0
    bias: float = math.nan  # in Monte Carlo errors
    bias_in_se: float = math.nan  # in the estimates' standard deviations
    coverage: float = math.nan
    said: str = ""


def study(cell: Cell, replicates: int, seed: int = 0) -> Keys:
    """The cell's spec, without any truth that must be stated."""
    simulation = cell.world.simulation()
    people = RESAMPLED_PEOPLE if cell.variant.bootstrap else PEOPLE
    simulation["parameters"]["n"] = people * cell.times_as_large
    return {
        "seed": zlib.crc32(cell.name.encode()) + seed,
        "simulation": {**simulation, "replicates": replicates, "truth_n": 400_000},
        "data": cell.variant.data,
        "bootstrap": cell.variant.bootstrap or {},
        "analyses": {"cell": _without_none(cell.analysis)},
    }


def _without_none(value):
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value


def _run(spec: Keys) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The results, the warnings and the information."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cohortq.CohortqWarning)
        results = cohortq.analyze(None, spec)
    information = [str(note.message) for note in caught if note.category is cohortq.CohortqInformation]
    return (
        results,
        [str(note.message) for note in caught if note.category is cohortq.CohortqWarning],
        information,
    )


def _row(results: pd.DataFrame, keys: Keys) -> pd.Series:
    for key, value in keys.items():
        results = results[results[key] == value]
    (position,) = results.index
    return results.loc[position]


def _borrowed_truth(cell: Cell, keys: Keys, changes: Keys) -> tuple[float, float]:
    """The generator gives it to a Kaplan-Meier analysis of everybody, with the same causes and strategies."""
    analysis = cell.analysis
    causes = {outcome["name"] for outcome in analysis.get("outcomes", [])}
    causes |= {*analysis.get("competing", []), *analysis.get("if_ended", {})}
    stand_in = {
        "method": "weighted_km",
        "event": "died",
        "competing": sorted(causes - {"died"}),
        "strategies": {"natural": {}, "never": {"a": 0}, "other": {"a": 1}},
        "reference": "never",
        "times": [keys["time"]],
    }
    simulation = replace(cell.world, sampled=False, **changes).simulation() | {"replicates": 1}
    row = _row(_run({"simulation": simulation, "analyses": {"truth": stand_in}})[0], keys)
    return row.truth, row.truth_mcse


def _scored(cell: Cell, replicates: int, seed: int) -> Verdict:
    spec, target = study(cell, replicates, seed), cell.variant.target(cell.world)
    truth, truth_error = (
        (target.stated, 0.0) if target.borrowed is None else _borrowed_truth(cell, *target.borrowed)
    )
    if truth is not None:
        spec["simulation"] |= {"truths": [{**target.keys, "value": float(truth)}], "truth_n": 1000}
    results, warned, informed = _run(spec)
    row = _row(results, target.keys)
    bias = row.bias / math.hypot(row.bias_mcse, row.truth_mcse, truth_error)
    excess_coverage = (row.coverage - 0.95) / math.sqrt(0.95 * 0.05 / row.replicates)
    if row.failed > 0.02 * replicates:
        outcome = "replicates fail"
    elif cell.variant.claim == "biased":
        outcome = "shown biased" if abs(bias) > _LIMIT else "not biased"
    elif not abs(bias) <= _LIMIT:
        outcome = "biased"
    elif cell.variant.claim == "unbiased":
        outcome = "unbiased"
    elif not excess_coverage >= -_LIMIT:
        outcome = "too narrow"
    elif excess_coverage > _LIMIT:
        outcome = "conservative" if any(map(_CONSERVATIVE.search, informed)) else "too wide"
    else:
        outcome = "calibrated"
    said = " | ".join(
        note for note in warned if "truth_n" not in note and "resamples are too few" not in note
    )
    return Verdict(cell.name, outcome, row.replicates, bias, row.bias / row.empirical_se, row.coverage, said)


def _excused(cell: Cell, excuse: str) -> Verdict:
    spec = study(cell, replicates=1)
    spec["simulation"]["truth_n"] = 1000
    spec["simulation"]["parameters"]["n"] = PEOPLE
    try:
        warned = _run(spec | {"bootstrap": {}})[1]
    except cohortq.CohortqError as error:
        return Verdict(
            cell.name, "refused" if re.search(excuse, str(error)) else "another error", said=str(error)
        )
    if said := [note for note in warned if re.search(excuse, note)]:
        return Verdict(cell.name, "warned", said=said[0])
    return Verdict(cell.name, "silent", said=" | ".join(warned))


def judge(cell: Cell, replicates: int | None = None) -> Verdict:
    if cell.excuse is not None:
        return _excused(cell, cell.excuse)
    replicates = (
        replicates
        or cell.variant.replicates
        or (RESAMPLED_REPLICATES if cell.variant.bootstrap else REPLICATES)
    )
    try:
        verdict = _scored(cell, replicates, seed=0)
        return verdict if verdict.outcome in PASSES else _scored(cell, SECOND_LOOK * replicates, seed=1)
    except cohortq.CohortqError as error:
        return Verdict(cell.name, "another error", said=str(error))
