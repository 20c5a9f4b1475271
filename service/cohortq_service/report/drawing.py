"""The look of all figures. Series differ in line and marker as well as in colour, so they survive grey print."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LINES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)))
_MOST_LINES = 40
_MARKERS = "osD^vP*"
SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a user's name is not mathematics
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.hashsalt": "cohortq",
}


def style(k: int) -> dict[str, Any]:
    return {"color": _COLOURS[k % 7], "linestyle": _LINES[(k + k // 7) % 7], "marker": _MARKERS[k % 7]}


def panels(titles: Sequence[str], height: float = 2.9, **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(len(titles), 3 if len(titles) != 4 else 2)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(min(9.0, 2.5 + 3.2 * columns), height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(title)
    for spare in axes[len(titles) :]:
        spare.remove()
    return figure, axes[: len(titles)]


def legend(figure: Figure) -> Figure:
    by_label = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if by_label:
        figure.legend(
            by_label.values(),
            by_label,
            loc="outside lower center",
            ncols=min(len(by_label), 4),
            handlelength=3,
        )
    return figure


def curve(axes: Any, rows: pd.DataFrame, k: int, label: str) -> None:
    """With a band, or with bars where there are only a few times."""
    look = style(k)
    few = len(rows) <= 8
    axes.plot(
        rows["time"],
        rows["estimate"],
        label=f" {label}",
        linewidth=1.4,
        **{**look, "marker": look["marker"] if few else ""},
        markersize=4,
    )
    known = rows.dropna(subset=["lower", "upper"])
    if len(rows) == 1:
        axes.vlines(known["time"], known["lower"], known["upper"], color=look["color"], linewidth=1)
    elif len(known):
        axes.fill_between(
            known["time"], known["lower"], known["upper"], color=look["color"], alpha=0.13, linewidth=0
        )


def dots(
    axes: Any, places: Any, values: Any, lower: Any, upper: Any, k: int = 0, label: str | None = None
) -> None:
    look = style(k)
    axes.hlines(places, lower, upper, color=look["color"], linewidth=1.2)
    axes.plot(
        values, places, look["marker"], color=look["color"], markersize=4.5, label=label and f" {label}"
    )


def name_rows(axes: Any, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), [label if len(label) < 42 else label[:40] + "…" for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)


def rule(axes: Any, *, x: float | None = None, y: float | None = None) -> None:
    (axes.axhline if x is None else axes.axvline)(
        y if x is None else x, color="0.55", linewidth=0.8, zorder=0
    )


def interval_plot(rows: pd.DataFrame, names: Iterable[str], label: str, null: float | None) -> Figure:
    """An estimate and its interval on each line. Ratios, whose `null` is 1, get a log axis if they range widely."""
    rows = rows.head(_MOST_LINES)
    figure, (axes,) = panels([""], height=0.5 + 0.28 * len(rows))
    dots(axes, range(len(rows)), rows["estimate"], rows["lower"], rows["upper"])
    name_rows(axes, list(names)[:_MOST_LINES])
    axes.set_xlabel(label)
    if null is not None:
        rule(axes, x=null)
    least = rows[["estimate", "lower"]].min().min()
    if null == 1 and rows["estimate"].min() > 0 and axes.get_xlim()[1] > 8 * min(1.0, least):
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)),
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
    return figure
