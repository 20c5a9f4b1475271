"""Results as DataFrames, with the same columns and types wherever they come from."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from cohortq.errors import InputError
from cohortq.results.batch import Batch
from cohortq.results.vocabulary import KEYS, Key, result_columns

_TEXT = KEYS[:-1]


def result_frame(rows: Iterable[Mapping[str, Any]], simulation: bool) -> pd.DataFrame:
    columns = result_columns(simulation)
    frame = pd.DataFrame([[row.get(name) for name in columns] for row in rows], columns=columns)
    types = {
        name: str if name in _TEXT else int if name in ("replicates", "failed") else float for name in columns
    }
    return frame.astype(types)


def replicate_frame(batches: Iterable[Batch], wanted: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each replicate and each key that has the `wanted` values. A failure gives its reason."""
    scenarios = [list(of_scenario) for _, of_scenario in groupby(batches, lambda batch: batch.scenario)]
    frames = [frame for of_scenario in scenarios if len(frame := _replicates(of_scenario, wanted))]
    return pd.concat(frames or [_replicates([Batch("", 1, [], np.empty((0, 0, 4)))], {})], ignore_index=True)


def _replicates(batches: list[Batch], wanted: Mapping[str, Any]) -> pd.DataFrame:
    reasons = {(f.replicate, f.analysis): f.reason for batch in batches for f in batch.failures}
    rows = list(dict.fromkeys(row for batch in batches for row in batch.rows))
    rows += [(name, Key("")) for name in sorted({name for _, name in reasons} - {name for name, _ in rows})]
    keys = pd.DataFrame([(batches[0].scenario, analysis, *key) for analysis, key in rows], columns=KEYS)
    keys = keys.astype({**dict.fromkeys(_TEXT, str), "time": float})
    for name, value in wanted.items():
        keys = keys[keys[name].isin(value)]
    place = {rows[k]: position for position, k in enumerate(keys.index)}

    numbers = np.concatenate([batch.first + np.arange(len(batch.values)) for batch in batches])
    values = np.full((len(numbers), len(place), 4), np.nan)
    start = 0
    for batch in batches:
        count, _, layers = batch.values.shape
        columns = [k for k, row in enumerate(batch.rows) if row in place]
        values[start : start + count, [place[batch.rows[k]] for k in columns], :layers] = batch.values[
            :, columns
        ]
        start += count
    frame = keys.iloc[np.tile(np.arange(len(keys)), len(numbers))].reset_index(drop=True)
    frame["replicate"] = np.repeat(numbers, len(keys))
    frame[["estimate", "se", "lower", "upper"]] = values.reshape(-1, 4)
    frame["reason"] = ""
    if len(failed := frame[frame["estimate"].isna()]):
        pairs = zip(failed["replicate"], failed["analysis"], strict=True)
        frame.loc[failed.index, "reason"] = [
            reasons.get(pair, "its data do not reach this row.") for pair in pairs
        ]
    return frame


def simulated_frame(batches: Iterable[Batch], wanted: Mapping[str, Any]) -> pd.DataFrame:
    """The simulated person-periods that the analyses kept."""
    frames = [
        pd.DataFrame({"analysis": analysis, **columns})
        for batch in batches
        for analysis, columns in batch.simulated.items()
        if analysis in wanted.get("analysis", [analysis])
    ]
    if not frames:
        raise InputError(
            "no simulated rows are kept here. Only a `gformula` analysis of a cohort keeps them."
        )
    frame = pd.concat(frames, ignore_index=True)
    return (
        frame[frame["strategy"].isin(wanted["strategy"])].reset_index(drop=True)
        if "strategy" in wanted
        else frame
    )
