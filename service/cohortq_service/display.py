"""The result table, shortened for reading."""

import sys

import pandas as pd

from cohortq.errors import shown
from cohortq.results.vocabulary import KEYS, Key, diagnostic_keys
from cohortq_service.text import aligned, figure, terminal_width

_SHORT_CURVE = 4
_COUNTS = ("trials", "person_time", "events", "expected_events")  # which every table of rates or trials shows
_SIMULATION = ("estimate", "truth", "bias", "bias_mcse", "rmse", "coverage")


def headline(frame: pd.DataFrame, filtered: set[str]) -> pd.DataFrame:
    """What a reader looks for first. A key that the user filtered on is not thinned further."""
    if "study_id" in frame and frame["study_id"].nunique() > 1:
        return pd.concat(headline(rows, filtered) for _, rows in frame.groupby("study_id", sort=False))
    if "time" not in filtered and len(frame):
        curves = frame.groupby(list(KEYS[:-1]), sort=False)["time"]
        frame = frame[(curves.transform("size") <= _SHORT_CURVE) | (frame["time"] == curves.transform("max"))]
    if filtered & {"quantity", "term"} or not len(frame):
        return frame
    present = set(frame["quantity"])
    logs = {name for name in present if name.startswith("log_") and name.removeprefix("log_") in present}
    frame = frame[~are_diagnostics(frame) | frame["quantity"].isin(_COUNTS)]
    hidden = set()
    if "prevented_per_1000" in present:  # a g-formula has many rows: keep the risks and differences
        hidden = {"prevented_per_1000", "risk_ratio", "ratio_of_ratios"}
        if "e_value" in present:
            hidden.remove("risk_ratio")
        if "difference_of_differences" not in present:  # its subgroups only share out the pseudo-people
            frame = frame[(frame["term"] == "") | ~frame["quantity"].str.contains("risk")]
    frame = frame[(frame["quantity"] != "shape") | (frame["term"] == "")]  # one for each stratum of a Weibull
    if "truth" not in frame or ("study_id" in frame and frame["truth"].isna().all()):
        return frame[~frame["quantity"].isin(hidden | logs)]
    # A simulation is scored on the log scale, and on what has a truth.
    frame = frame[~frame["quantity"].isin(hidden | {name.removeprefix("log_") for name in logs})]
    scored = frame["truth"].notna()
    return frame[scored | ~scored.groupby([frame["scenario"], frame["analysis"]]).transform("any")]


def are_diagnostics(frame: pd.DataFrame) -> pd.Series:
    """Which rows describe the data in hand."""
    keys = list(map(Key, frame["quantity"], frame["strategy"], frame["outcome"]))
    analyses = frame["analysis"].tolist()
    by_analysis: dict[str, set[Key]] = {}
    for analysis, key in zip(analyses, keys, strict=True):
        by_analysis.setdefault(analysis, set()).add(key)
    diagnostics = {analysis: diagnostic_keys(of_analysis) for analysis, of_analysis in by_analysis.items()}
    return pd.Series(
        [key in diagnostics[name] for name, key in zip(analyses, keys, strict=True)], frame.index, bool
    )


def shortened(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader looks at."""
    values: tuple[str, ...] = _SIMULATION if "truth" in frame else ("estimate", "lower", "upper")
    studies = [name for name in ("study_id", "study") if name in frame]
    if studies and "truth" in frame and (frame["lower"].notna() & frame["truth"].isna()).any():  # cohorts too
        values = ("estimate", "lower", "upper", *_SIMULATION[1:])
    keys = [key for key in KEYS if key != "outcome" or frame[key].nunique() > 1 + (frame[key] == "").any()]
    return frame[[*studies, *keys, *values, *(["failed"] if frame["failed"].any() else [])]]


def cells(frame: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    def cell(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return shown(value) if name == "time" and value == value else figure(value)

    names = list(frame.columns)
    return names, [list(map(cell, names, row)) for row in frame.itertuples(index=False, name=None)]


def filled_cells(frame: pd.DataFrame) -> tuple[list[tuple[str, bool]], list[list[str]]]:
    """For a web page: the columns that hold anything, each with whether it has numbers, and their rows."""
    names, rows = cells(frame)
    kept = [k for k in range(len(names)) if any(row[k] for row in rows)]
    columns = [(names[k].replace("_", " "), frame[names[k]].dtype.kind in "fi") for k in kept]
    return columns, [[row[k] for k in kept] for row in rows]


def table(frame: pd.DataFrame) -> str:
    """For standard output."""
    numbers = [name for name in frame if frame[name].dtype.kind in "fi"]
    return aligned(*cells(frame), right=numbers, width=terminal_width(sys.stdout))
