"""The figures of a simulation study, after Morris, White and Crowther (2019)."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from cohortq_service.report.cohort_figures import Drawn
from cohortq_service.report.drawing import dots, legend, name_rows, panels, rule, style

_TARGET = ["quantity", "strategy", "outcome", "term", "time"]
_MOST_TARGETS = 4
_MOST_ZIPS = 12
_LINES_A_ZIP = 300


def performance(
    scored: pd.DataFrame, level: float, replicates: Callable[[dict[str, Any]], pd.DataFrame]
) -> Drawn:
    """`scored` are the headline rows that have a truth. `replicates` fetches those of some keys."""
    last = scored[scored["time"].isna() | (scored["time"] == scored["time"].max())]
    contrasts_first = last.sort_values(
        "quantity", key=lambda names: names.isin(["risk", "rmst"]), kind="stable"
    )
    for k, (target, rows) in enumerate(
        list(contrasts_first.groupby(_TARGET, sort=False, dropna=False))[:_MOST_TARGETS]
    ):
        keys = {name: value for name, value in zip(_TARGET, target, strict=True) if value == value}
        joining = {"strategy": "under ", "outcome": "of ", "term": "for ", "time": "at "}
        name = " ".join(
            joining.get(key, "") + (f"{value:g}" if key == "time" else value)
            for key, value in keys.items()
            if value != ""
        )
        measures = "Bias and coverage" if rows["coverage"].notna().any() else "Bias"
        yield (
            f"performance_{k + 1}",
            f"{measures}, with 95% Monte Carlo intervals: {name}",
            _by_scenario(rows, level),
        )
        if k == 0 and len(zipped := rows.dropna(subset="coverage").head(_MOST_ZIPS)):
            caption = (
                f"Zip plots of {name}: the intervals in order of how far they miss. Those that do "
                "not cover are orange"
            )
            if (more := rows["coverage"].count()) > len(zipped):
                caption += f". The first {len(zipped)} of {more} are shown"
            each = replicates({**keys, "scenario": list(zipped["scenario"].unique())})
            yield "zip", caption, _zips(zipped, each, level)


def _by_scenario(rows: pd.DataFrame, level: float) -> Any:
    scenarios = list(rows["scenario"].unique())
    analyses = list(rows["analysis"].unique())
    measures = [name for name in ("bias", "coverage") if rows[name].notna().any()]
    figure, axes = panels(
        [""] * len(measures), height=1.2 + 0.13 * len(scenarios) * (1 + len(analyses)), sharey=True
    )
    for panel, measure in zip(axes, measures, strict=True):
        for k, (analysis, part) in enumerate(rows.groupby("analysis", sort=False)):
            places = [
                scenarios.index(name) + 0.7 * ((k + 0.5) / len(analyses) - 0.5) for name in part["scenario"]
            ]
            half = 1.96 * part[f"{measure}_mcse"]
            ends = (0, 1) if measure == "coverage" else (None, None)
            dots(
                panel,
                places,
                part[measure],
                (part[measure] - half).clip(*ends),
                (part[measure] + half).clip(*ends),
                k,
                analysis,
            )
        name_rows(panel, scenarios)
        rule(panel, x=0 if measure == "bias" else level)
        panel.set_xlabel(measure)
        panel.locator_params("x", nbins=5)
    return legend(figure)


def _zips(rows: pd.DataFrame, each: pd.DataFrame, level: float) -> Any:
    figure, axes = panels(list(rows["scenario"] + ": " + rows["analysis"]), height=2.0, sharey=True)
    z = NormalDist().inv_cdf(0.5 + level / 2)
    for panel, row in zip(axes, rows.itertuples(), strict=True):
        part = each[(each["scenario"] == row.scenario) & (each["analysis"] == row.analysis)].dropna(
            subset=["lower", "upper"]
        )
        nearer = np.where(
            part["estimate"] > row.truth, part["estimate"] - part["lower"], part["upper"] - part["estimate"]
        )
        part = part.iloc[np.argsort((z * (part["estimate"] - row.truth).abs() / nearer).to_numpy())]
        ranks = np.unique(np.linspace(0, len(part) - 1, _LINES_A_ZIP).astype(int))
        shown = part.iloc[ranks]
        covers = (shown["lower"] <= row.truth) & (row.truth <= shown["upper"])
        panel.hlines(
            100 * (ranks + 0.5) / len(part),
            shown["lower"],
            shown["upper"],
            colors=np.where(covers, "#9CCDEB", style(2)["color"]),
            linewidth=0.7,
        )
        panel.axvline(row.truth, color="black", linewidth=0.8)
        rule(panel, y=100 * level)
        panel.locator_params("x", nbins=4)
    axes[0].set_ylabel("centile")
    return figure
