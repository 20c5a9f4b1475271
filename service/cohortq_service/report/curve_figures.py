"""The figures of risk over time. Each function yields those that the analysis has rows for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cohortq_service.report.cohort_figures import Drawn, overall_curves
from cohortq_service.report.drawing import (
    curve,
    dots,
    legend,
    log_axis,
    name_rows,
    panels,
    points,
    rule,
    shortened,
    style,
)
from cohortq_service.report.estimates import measure, references_of

_LINE_POINTS = 11
_MOST_RISK_SETS = 8


@dataclass(frozen=True)
class TimeAxis:
    label: str
    has_every_time: bool  # or only some, between which a step curve's course is unknown
    ticks: Sequence[float]
    at_risk: Mapping[str, Sequence[str]]  # at the ticks, by curve, or under "" for everybody

    def until(self, last: float) -> "TimeAxis":
        kept = sum(tick <= last for tick in self.ticks)
        at_risk = {name: counts[:kept] for name, counts in self.at_risk.items()}
        return replace(self, ticks=self.ticks[:kept], at_risk=at_risk)


def risks(rows: pd.DataFrame, axis: TimeAxis, *, are_steps: bool) -> Drawn:
    strategies = [name for name in rows["strategy"].unique() if name]
    reference = next(iter(references_of(rows).values()), "the reference")
    captions = {
        "risk": "Risk under each strategy",
        "risk_difference": f"Risk difference from “{reference}”",
        "risk_ratio": f"Risk ratio against “{reference}”",
    }
    for quantity, caption in captions.items():
        curves = overall_curves(rows, quantity)
        bands = overall_curves(rows, f"{quantity}_band").dropna(subset="lower")
        if quantity == "risk_ratio":
            curves = curves[(curves["estimate"] > 0) & np.isfinite(curves["estimate"])]
        else:
            curves, bands = map(_in_per_cent, (curves, bands))
        if curves["time"].nunique() == 1:
            yield quantity, caption, _at_one_time(curves, quantity, axis.label)
        elif len(curves):
            caption += ". The thin lines bound the whole curve at once" * bool(len(bands))
            yield (
                quantity,
                caption,
                _over_time(curves, bands, strategies, axis, are_steps),
            )


def _in_per_cent(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{name: 100 * rows[name] for name in ("estimate", "lower", "upper")})


def _at_one_time(rows: pd.DataFrame, quantity: str, time: str) -> Figure:
    strategies = list(rows["strategy"].unique())
    outcomes = dict(list(rows.groupby("outcome", sort=False)))
    figure, axes = panels(list(outcomes), height=1 + 0.28 * len(strategies), sharey=True)
    for panel, part in zip(axes, outcomes.values(), strict=True):
        dots(
            panel,
            list(map(strategies.index, part["strategy"])),
            part["estimate"],
            part["lower"],
            part["upper"],
        )
        name_rows(panel, strategies)
        panel.set_xlabel(f"{measure(quantity)} at {time} = {part['time'].iloc[0]:g}")
        if quantity != "risk":
            rule(panel, x=int(quantity == "risk_ratio"))
        if quantity == "risk_ratio":
            log_axis(panel, "x")
    return figure


def _over_time(
    rows: pd.DataFrame, bands: pd.DataFrame, strategies: list[str], axis: TimeAxis, are_steps: bool
) -> Figure:
    quantity = rows["quantity"].iloc[0]
    outcomes = dict(list(rows.groupby("outcome", sort=False)))
    has_table = quantity == "risk" and len(axis.ticks) > 1 and len(axis.at_risk) <= _MOST_RISK_SETS
    figure, axes = panels(list(outcomes), height=2.9 + has_table * 0.16 * (1 + len(axis.at_risk)))
    for panel, (outcome, part) in zip(axes, outcomes.items(), strict=True):
        for name, line in part.groupby("strategy", sort=False):
            k = strategies.index(name)
            if are_steps and not axis.has_every_time:
                points(panel, line, k, name)
            else:
                from_start = _from_zero(line, axis) if are_steps and quantity == "risk" else line
                curve(panel, from_start, k, name, steps=are_steps)
            band = bands[(bands["strategy"] == name) & (bands["outcome"] == outcome)]
            panel.plot(band["time"], band[["lower", "upper"]], color=style(k)["color"], linewidth=0.4)
        panel.set(xlabel=axis.label, ylabel=measure(quantity))
        if quantity == "risk_ratio":
            log_axis(panel, "y")
            panel.set_ylim(*_ratios_in_view(part))
        if quantity != "risk":
            rule(panel, y=int(quantity == "risk_ratio"))
        if has_table:
            _numbers_at_risk(
                panel,
                axis.until(part["time"].max()),
                strategies,
                has_names=panel.get_subplotspec().is_first_col(),
            )
    return legend(figure)


def _ratios_in_view(rows: pd.DataFrame) -> tuple[float, float]:
    """The first periods' limits rest on a few events, and would flatten all the rest."""
    later = rows[rows["time"] >= rows["time"].quantile(0.2)]
    values = np.concatenate([[1.0], rows["estimate"], later["lower"], later["upper"]])
    values = values[np.isfinite(values) & (values > 0)]
    return values.min() / 1.1, values.max() * 1.1


def _from_zero(line: pd.DataFrame, axis: TimeAxis) -> pd.DataFrame:
    if not axis.ticks or axis.ticks[0] >= line["time"].iloc[0]:
        return line
    return pd.concat([line.head(1).assign(time=axis.ticks[0], estimate=0.0, lower=0.0, upper=0.0), line])


def _numbers_at_risk(panel: Any, axis: TimeAxis, strategies: list[str], *, has_names: bool) -> None:
    panel.set_xticks(axis.ticks)

    def write(text: str, time: float | None, line: int, **look: Any) -> None:
        """With no `time`, it stands to the left of the panel."""
        place = {"xy": (0, 0), "xycoords": "axes fraction", "ha": "right"}
        if time is not None:
            place = {"xy": (time, 0), "xycoords": ("data", "axes fraction"), "ha": "center"}
        offset = (0 if time is not None else -18, -34 - _LINE_POINTS * line)
        panel.annotate(text, xytext=offset, textcoords="offset points", va="top", size=7.5, **place, **look)

    is_one_line = list(axis.at_risk) == [""]
    if has_names:
        write("At risk", None, 0, weight="bold")
    for line, (name, counts) in enumerate(axis.at_risk.items(), 0 if is_one_line else 1):
        colour = style(strategies.index(name))["color"] if name in strategies else "black"
        if has_names:
            write(shortened(name, 22), None, line, color=colour)
        for time, count in zip(axis.ticks, counts, strict=True):
            write(count, time, line, color=colour)


def natural_course(rows: pd.DataFrame, axis: TimeAxis) -> Drawn:
    pairs = {}
    for quantity in ("risk", "mean"):
        modelled = overall_curves(rows, quantity).query("strategy == 'natural'")
        for name, seen in overall_curves(rows, f"observed_{quantity}").groupby("outcome", sort=False):
            if len(seen) > 1:
                pairs[f"{quantity} of {name}"] = seen, modelled[modelled["outcome"] == name]
    if pairs := dict(list(pairs.items())[:12]):
        figure, axes = panels(list(pairs), height=2.4)
        for panel, (title, (seen, modelled)) in zip(axes, pairs.items(), strict=True):
            curve(panel, seen, 0, "observed", steps=axis.has_every_time and title.startswith("risk"))
            curve(panel, modelled.assign(lower=np.nan), 2, "natural course")
            panel.set_xlabel(axis.label)
        yield (
            "natural_course",
            "The models' natural course beside the data. They should agree",
            legend(figure),
        )
