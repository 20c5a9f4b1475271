"""The figures of one analysis of a cohort. Each function yields those that the analysis has rows for."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from cohortq_service.report.drawing import curve, dots, legend, name_rows, panels, rule, style

Drawn = Iterator[tuple[str, str, Figure]]  # a short name, a caption, the figure
_RATIOS = {"hr": "Hazard ratio", "rr": "Risk ratio", "time_ratio": "Time ratio"}


def _of(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    return rows[(rows["quantity"] == quantity) & rows["estimate"].notna()]


def _overall_curves(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    found = _of(rows, quantity)
    return found[(found["term"] == "") & found["time"].notna()]


def risks(rows: pd.DataFrame, time: str, reference: str) -> Drawn:
    order = list(rows["strategy"].unique())
    captions = {"risk": "Risk under each strategy", "risk_difference": f"Risk difference from “{reference}”"}
    for quantity, caption in captions.items():
        if not len(found := _overall_curves(rows, quantity)):
            continue
        single, strategies = found["time"].nunique() == 1, list(found["strategy"].unique())
        outcomes = dict(list(found.groupby("outcome", sort=False)))
        figure, axes = panels(
            list(outcomes), height=1 + 0.28 * len(strategies) if single else 2.9, sharey=single
        )
        for own, part in zip(axes, outcomes.values(), strict=True):
            if single:
                dots(
                    own,
                    [strategies.index(name) for name in part["strategy"]],
                    part["estimate"],
                    part["lower"],
                    part["upper"],
                )
                name_rows(own, strategies)
                own.set_xlabel(f"{quantity.replace('_', ' ')} at {time} = {part['time'].iloc[0]:g}")
            else:
                for name, line in part.groupby("strategy", sort=False):
                    curve(own, line, [name for name in order if name].index(name), name)
                own.set(xlabel=time, ylabel=quantity.replace("_", " "))
            if quantity != "risk":
                rule(own, **{"x" if single else "y": 0})
        yield quantity, caption, legend(figure)


def natural_course(rows: pd.DataFrame, time: str) -> Drawn:
    pairs = {}
    for quantity, title in (("risk", "risk of {}"), ("mean", "mean of {}")):
        seen, simulated = _overall_curves(rows, f"observed_{quantity}"), _overall_curves(rows, quantity)
        for name, part in seen.groupby("outcome", sort=False):
            if len(part) > 1:
                pairs[title.format(name)] = (
                    part,
                    simulated[(simulated["outcome"] == name) & (simulated["strategy"] == "natural")],
                )
    if pairs := dict(list(pairs.items())[:12]):
        figure, axes = panels(list(pairs), height=2.4)
        for own, (seen, simulated) in zip(axes, pairs.values(), strict=True):
            curve(own, seen, 0, "observed")
            curve(own, simulated.assign(lower=np.nan), 2, "natural course")
            own.set_xlabel(time)
        yield (
            "natural_course",
            "The models' natural course beside the data. They should agree",
            legend(figure),
        )


def forest(rows: pd.DataFrame) -> Drawn:
    for quantity, title in _RATIOS.items():
        found = _of(rows, quantity)
        if len(found := found[found["term"] != ""].head(40)):
            figure, (axes,) = panels([""], height=0.5 + 0.28 * len(found))
            dots(axes, range(len(found)), found["estimate"], found["lower"], found["upper"])
            name_rows(axes, list(found["term"]))
            rule(axes, x=1)
            axes.set_xlabel(title.lower())
            if axes.get_xlim()[1] > 8 * min(1.0, found[["estimate", "lower"]].min().min()):
                axes.set_xscale("log")
                low, high = axes.get_xlim()
                axes.xaxis.set(
                    major_locator=LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)),
                    major_formatter=StrMethodFormatter("{x:g}"),
                    minor_formatter=NullFormatter(),
                )
            yield quantity, f"{title} of each term", figure


def weights(rows: pd.DataFrame, time: str) -> Drawn:
    titles = {
        "weight_mean": "mean weight",
        "weight_max": "largest weight",
        "effective_n": "effective sample size",
    }
    over_time = {
        title: found
        for quantity, title in titles.items()
        if len(found := _overall_curves(rows, quantity)) > 1
    }
    if over_time:
        figure, axes = panels(list(over_time), height=2.4)
        order = ["", *(name for name in rows["strategy"].unique() if name)]
        for own, found in zip(axes, over_time.values(), strict=True):
            for name, line in found.groupby("strategy", sort=False):
                curve(own, line, order.index(name), name or "all rows")
            own.set(xlabel=time, ylim=(0, 1.1 * found["estimate"].max()))
        yield "weights", "Weights and effective sample size over time", legend(figure)
    before, after = (_of(rows, quantity).head(40) for quantity in ("imbalance", "weighted_imbalance"))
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
    if len(found := _of(rows, "test_statistic")):
        figure, (axes,) = panels([""])
        axes.plot(found["term"].str.removeprefix("psi=").astype(float), found["estimate"], color="black")
        z = NormalDist().inv_cdf(0.5 + level / 2)
        axes.axhspan(-z, z, color=style(1)["color"], alpha=0.15, linewidth=0)
        rule(axes, y=0)
        axes.set(xlabel="psi", ylabel="score statistic")
        yield (
            "test_curve",
            "The g-estimation test. The estimate is where the curve crosses 0; the band is not rejected",
            figure,
        )
