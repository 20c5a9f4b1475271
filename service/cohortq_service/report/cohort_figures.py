"""The figures of one analysis of a cohort. Each function yields those that the analysis has rows for."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cohortq.results.description import Overlap
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.drawing import curve, interval_plot, legend, name_rows, panels, rule, style
from cohortq_service.report.labels import Labels

Drawn = Iterator[tuple[str, str, Figure]]  # a short name, a caption, the figure
_RATIOS = {
    "hr": "Hazard ratio",
    "rr": "Risk ratio",
    "or": "Odds ratio",
    "rate_ratio": "Rate ratio",
    "time_ratio": "Time ratio",
}


def rows_of(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    return rows[(rows["quantity"] == quantity) & rows["estimate"].notna()]


def overall_curves(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    curves = rows_of(rows, quantity)
    return curves[(curves["term"] == "") & curves["time"].notna()]


def forest(rows: pd.DataFrame) -> Drawn:
    for quantity, title in _RATIOS.items():
        ratios = rows_of(rows, quantity)
        if (ratios["term"] != "").any():
            names = ratios["term"].replace(
                "", "exposure"
            )  # beside its modifiers, in a structural nested model
            yield quantity, f"{title} of each term", interval_plot(ratios, names, title.lower(), null=1)
    coefficients = rows_of(rows, "coefficient").query("term != 'Intercept'")
    if len(coefficients):
        figure = interval_plot(coefficients, coefficients["term"], "coefficient", null=0)
        yield "coefficient", "Coefficient of each term", figure


def weights(rows: pd.DataFrame, time: str) -> Drawn:
    titles = {
        "followers": "people who follow",
        "weight_mean": "mean weight",
        "weight_max": "largest weight",
        "effective_n": "effective sample size",
    }
    over_time = {
        title: series
        for quantity, title in titles.items()
        if len(series := overall_curves(rows, quantity)) > 1
    }
    if over_time:
        figure, axes = panels(list(over_time), height=2.4)
        order = ["", *(name for name in rows["strategy"].unique() if name)]
        for panel, series in zip(axes, over_time.values(), strict=True):
            for name, line in series.groupby("strategy", sort=False):
                curve(panel, line, order.index(name), name or "all rows")
            panel.set(xlabel=time, ylim=(0, 1.1 * series["estimate"].max()))
        yield "weights", f"Over time: {', '.join(over_time)}", legend(figure)
    before, after = (rows_of(rows, quantity).head(40) for quantity in ("imbalance", "weighted_imbalance"))
    if len(before):
        figure, (axes,) = panels([""], height=0.8 + 0.24 * len(before))
        for k, (label, part) in enumerate((("before weighting", before), ("after", after))):
            axes.plot(
                part["estimate"],
                range(len(part)),
                style(k)["marker"],
                color=style(k)["color"],
                fillstyle="full" if k else "none",
                label=label,
            )
        name_rows(axes, list(before["outcome"] + ": " + before["term"]))
        rule(axes, x=0.1)
        axes.set(xlabel="imbalance, in standard deviations", xlim=(0, None))
        yield (
            "balance",
            "Balance of each weight model's terms. Under 0.1, the line, usually counts as balanced",
            legend(figure),
        )


def overlap(histogram: Overlap | None, labels: Labels, disclosure: Disclosure) -> Drawn:
    if histogram is None:
        return
    exposure = histogram["exposure"]
    figure, (axes,) = panels([""], height=2.4)
    for k, (level, rows) in enumerate(histogram["rows"].items()):
        shown = np.array([0 if disclosure.hides(count) else disclosure.rounded(count) for count in rows])
        look = {key: style(k + 1)[key] for key in ("color", "linestyle")}
        edges = np.linspace(0, 1, len(rows) + 1)
        label = f" {labels.variable(exposure)}: {labels.level(exposure, level)}"
        axes.stairs(100 * shown / max(shown.sum(), 1), edges, label=label, linewidth=1.4, **look)
    higher = labels.level(exposure, list(histogram["rows"])[-1])
    axes.set(
        xlabel=f"Fitted probability of {labels.variable(exposure)}: {higher}", ylabel="% of rows", xlim=(0, 1)
    )
    caption = "Overlap of the probability of exposure. Where only one group is found, positivity is in doubt"
    yield "overlap", caption, legend(figure)


def test_curve(rows: pd.DataFrame, level: float) -> Drawn:
    if len(statistics := rows_of(rows, "test_statistic")):
        figure, (axes,) = panels([""])
        axes.plot(
            statistics["term"].str.removeprefix("psi=").astype(float), statistics["estimate"], color="black"
        )
        z = NormalDist().inv_cdf(0.5 + level / 2)
        axes.axhspan(-z, z, color=style(1)["color"], alpha=0.15, linewidth=0)
        rule(axes, y=0)
        axes.set(xlabel="psi", ylabel="score statistic")
        yield (
            "test_curve",
            "The g-estimation test. The estimate is where the curve crosses 0; the band is not rejected",
            figure,
        )
