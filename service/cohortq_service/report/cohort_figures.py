"""The figures of one analysis of a cohort. Each function yields those that the analysis has rows for."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cohortq_service.report.drawing import curve, dots, interval_plot, legend, name_rows, panels, rule, style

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


def _overall_curves(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    curves = rows_of(rows, quantity)
    return curves[(curves["term"] == "") & curves["time"].notna()]


def risks(rows: pd.DataFrame, time: str, reference: str) -> Drawn:
    order = list(rows["strategy"].unique())
    captions = {"risk": "Risk under each strategy", "risk_difference": f"Risk difference from “{reference}”"}
    for quantity, caption in captions.items():
        if not len(curves := _overall_curves(rows, quantity)):
            continue
        bands = _overall_curves(rows, f"{quantity}_band").dropna(subset="lower")
        caption += ". The thin lines bound the whole curve at once" * bool(len(bands))
        single = curves["time"].nunique() == 1
        strategies = list(curves["strategy"].unique())
        outcomes = dict(list(curves.groupby("outcome", sort=False)))
        figure, axes = panels(
            list(outcomes), height=1 + 0.28 * len(strategies) if single else 2.9, sharey=single
        )
        for panel, part in zip(axes, outcomes.values(), strict=True):
            if single:
                dots(
                    panel,
                    [strategies.index(name) for name in part["strategy"]],
                    part["estimate"],
                    part["lower"],
                    part["upper"],
                )
                name_rows(panel, strategies)
                panel.set_xlabel(f"{quantity.replace('_', ' ')} at {time} = {part['time'].iloc[0]:g}")
            else:
                for name, line in part.groupby("strategy", sort=False):
                    k = [name for name in order if name].index(name)
                    curve(panel, line, k, name)
                    band = bands[bands["strategy"] == name]
                    panel.plot(band["time"], band[["lower", "upper"]], color=style(k)["color"], linewidth=0.4)
                panel.set(xlabel=time, ylabel=quantity.replace("_", " "))
            if quantity != "risk":
                rule(panel, **{"x" if single else "y": 0})
        yield quantity, caption, legend(figure)


def natural_course(rows: pd.DataFrame, time: str) -> Drawn:
    pairs = {}
    for quantity, title in (("risk", "risk of {}"), ("mean", "mean of {}")):
        seen = _overall_curves(rows, f"observed_{quantity}")
        simulated = _overall_curves(rows, quantity)
        for name, part in seen.groupby("outcome", sort=False):
            if len(part) > 1:
                pairs[title.format(name)] = (
                    part,
                    simulated[(simulated["outcome"] == name) & (simulated["strategy"] == "natural")],
                )
    if pairs := dict(list(pairs.items())[:12]):
        figure, axes = panels(list(pairs), height=2.4)
        for panel, (seen, simulated) in zip(axes, pairs.values(), strict=True):
            curve(panel, seen, 0, "observed")
            curve(panel, simulated.assign(lower=np.nan), 2, "natural course")
            panel.set_xlabel(time)
        yield (
            "natural_course",
            "The models' natural course beside the data. They should agree",
            legend(figure),
        )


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
        if len(series := _overall_curves(rows, quantity)) > 1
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
