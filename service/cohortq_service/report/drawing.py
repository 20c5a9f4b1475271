"""The look of all figures. Series differ in line and marker as well as in colour, so they survive grey print."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LINES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)))
_MOST_LINES = 40
_HANDLE_INCHES = 0.75
_LETTER_INCHES = 0.075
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


def shortened(text: str, letters: int) -> str:
    return text if len(text) <= letters else text[: letters - 1] + "…"


def panels(titles: Sequence[str], height: float = 2.9, **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(len(titles), 3 if len(titles) != 4 else 2)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(min(9.0, 2.5 + 3.2 * columns), height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(shortened(title, 40))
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
        labels = [shortened(label, 60) for label in by_label]
        entry_inches = _HANDLE_INCHES + _LETTER_INCHES * max(map(len, labels))
        columns = max(1, min(len(labels), 4, int(figure.get_figwidth() / entry_inches)))
        figure.set_figheight(figure.get_figheight() + 0.19 * (math.ceil(len(labels) / columns) - 1))
        figure.legend(by_label.values(), labels, loc="outside lower center", ncols=columns, handlelength=3)
    return figure


def curve(axes: Any, rows: pd.DataFrame, k: int, label: str, *, steps: bool = False) -> None:
    """With a band, and with markers where there are only a few times."""
    look = style(k)
    few = len(rows) <= 8 and not steps
    axes.plot(
        rows["time"],
        rows["estimate"],
        label=f" {label}",
        linewidth=1.4,
        drawstyle="steps-post" if steps else "default",
        **{**look, "marker": look["marker"] if few else ""},
        markersize=4,
    )
    known = rows.dropna(subset=["lower", "upper"])
    if len(rows) == 1:
        axes.vlines(known["time"], known["lower"], known["upper"], color=look["color"], linewidth=1)
    elif len(known):
        axes.fill_between(
            known["time"],
            known["lower"],
            known["upper"],
            color=look["color"],
            alpha=0.13,
            linewidth=0,
            step="post" if steps else None,
        )


def points(axes: Any, rows: pd.DataFrame, k: int, label: str) -> None:
    """For a step curve that is known at a few times, which a line must not join."""
    look = style(k) | {"linestyle": ""}
    axes.vlines(rows["time"], rows["lower"], rows["upper"], color=look["color"], linewidth=1, alpha=0.6)
    axes.plot(rows["time"], rows["estimate"], label=f" {label}", markersize=4, **look)


def dots(
    axes: Any, places: Any, values: Any, lower: Any, upper: Any, k: int = 0, label: str | None = None
) -> None:
    look = style(k)
    axes.hlines(places, lower, upper, color=look["color"], linewidth=1.2)
    axes.plot(
        values, places, look["marker"], color=look["color"], markersize=4.5, label=label and f" {label}"
    )


def name_rows(axes: Any, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), [shortened(label, 41) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)


def rule(axes: Any, *, x: float | None = None, y: float | None = None) -> None:
    (axes.axhline if x is None else axes.axvline)(
        y if x is None else x, color="0.55", linewidth=0.8, zorder=0
    )


def interval_plot(rows: pd.DataFrame, names: Iterable[str], label: str, null: float | None) -> Figure:
    """An estimate and its interval on each line. Ratios, whose `null` is 1, get a log axis, unless one is 0."""
    rows = rows.head(_MOST_LINES)
    figure, (axes,) = panels([""], height=0.5 + 0.28 * len(rows))
    dots(axes, range(len(rows)), rows["estimate"], rows["lower"], rows["upper"])
    name_rows(axes, list(names)[:_MOST_LINES])
    axes.set_xlabel(label)
    if null is not None:
        rule(axes, x=null)
    if null == 1 and rows["estimate"].min() > 0:
        log_axis(axes, "x")
    return figure


class _RatioTicks(LogLocator):
    """Plain round numbers, however narrow the range is."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax < 3 * vmin:
            return [tick for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(vmin, vmax) if tick > 0]
        multiples = (1, 1.5, 2, 3, 5, 7) if vmax < 12 * vmin else (1, 2, 5) if vmax < 300 * vmin else (1,)
        return LogLocator(subs=multiples, numticks=9).tick_values(vmin, vmax)


def log_axis(axes: Any, which: str) -> None:
    """On it a ratio and its inverse are equally far from 1."""
    axes.set(**{f"{which}scale": "log"})
    getattr(axes, f"{which}axis").set(
        major_locator=_RatioTicks(), major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator()
    )
