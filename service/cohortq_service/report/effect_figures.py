"""Figures of rates, means, subgroups and checks. Each function yields those that the analysis has rows for."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from cohortq_service.display import are_diagnostics
from cohortq_service.report.cohort_figures import Drawn, rows_of
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.drawing import dots, interval_plot, legend, name_rows, panels, rule, style
from cohortq_service.report.estimates import measure

_MOST_LINES = 40
_RATIOS_OF_TERMS = ("hr", "rate_ratio", "rr", "or")


def rates(rows: pd.DataFrame, dose_name: str, disclosure: Disclosure) -> Drawn:
    if len(ratios := rows_of(rows, "smr")):
        events = rows_of(rows, "events").set_index("term")["estimate"]
        names = [f"{term} ({disclosure.count(events[term])})" for term in ratios["term"]]
        figure = interval_plot(ratios, names, "observed over expected events", null=1)
        yield "smr", "Standardized ratio of each group, with its number of events", figure
    if len(crude := rows_of(rows, "incidence_rate")) > 1:
        figure = interval_plot(crude, crude["term"], "events per unit of person-time", null=None)
        yield "incidence_rate", "Rate of each group", figure
    for row in rows_of(rows, "excess_rate_ratio").itertuples() if len(rows_of(rows, "greatest_dose")) else ():
        figure, (axes,) = panels([""])
        dose = np.array([0.0, rows_of(rows, "greatest_dose")["estimate"].max()])
        axes.plot(dose, 1 + row.estimate * dose, color="black")
        if np.isfinite([row.lower, row.upper]).all():
            axes.fill_between(
                dose, 1 + row.lower * dose, 1 + row.upper * dose, color="black", alpha=0.13, linewidth=0
            )
        rule(axes, y=1)
        axes.set(xlabel=dose_name, ylabel="rate ratio")
        yield (
            "excess_rate_ratio",
            "The fitted straight line of the rate ratio, up to the greatest dose",
            figure,
        )


def means(rows: pd.DataFrame) -> Drawn:
    overall = rows[~are_diagnostics(rows) & (rows["term"] == "")]
    captions = {
        "mean": "Mean under each strategy",
        "mean_difference": "Difference in means from the reference",
    }
    for quantity, caption in captions.items():
        for outcome, part in rows_of(overall, quantity).groupby("outcome", sort=False):
            label = f"{quantity.replace('_', ' ')} of {outcome}"
            yield (
                quantity,
                caption,
                interval_plot(part, part["strategy"], label, None if quantity == "mean" else 0),
            )


def subgroups(rows: pd.DataFrame) -> Drawn:
    if not len(rows_of(rows, "difference_of_differences")):
        return
    for quantity in ("risk_difference", "mean_difference"):
        for outcome, part in _at_last_time(rows_of(rows, quantity)).groupby("outcome", sort=False):
            names = part["strategy"] + ": " + part["term"].replace("", "everybody")
            label = f"{quantity.replace('_', ' ')} of {outcome}"
            label += "" if pd.isna(time := part["time"].iloc[0]) else f" at {time:g}"
            yield (
                "subgroups",
                "The effect of each strategy within each subgroup",
                interval_plot(part, names, label, 0),
            )


def _at_last_time(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["time"].isna() | (rows["time"] == rows.groupby("outcome")["time"].transform("max"))]


def proportionality(rows: pd.DataFrame) -> Drawn:
    if len(tests := rows_of(rows, "proportionality_p").tail(_MOST_LINES)) > 1:
        figure, (axes,) = panels([""], height=0.5 + 0.28 * len(tests))
        p_values = tests["estimate"].clip(lower=1e-6)
        dots(axes, range(len(tests)), p_values, p_values, p_values)
        name_rows(axes, list(tests["term"].replace("", "all terms")))
        rule(axes, x=0.05)
        axes.set(xscale="log", xlabel="p-value", xlim=(min(0.005, p_values.min() / 2), 1.3))
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        yield "proportionality", "The test of proportional hazards. The line is at 0.05", figure


def e_values(rows: pd.DataFrame) -> Drawn:
    of_estimates = _at_last_time(rows_of(rows, "e_value")).head(_MOST_LINES)
    if not len(of_estimates):
        return
    keys = ["strategy", "outcome", "term", "time"]
    both = of_estimates.merge(rows_of(rows, "e_value_limit"), "left", keys, suffixes=("", "_of_limit"))
    figure, (axes,) = panels([""], height=0.8 + 0.28 * len(both))
    for k, (column, label) in enumerate(
        (("estimate", "of the estimate"), ("estimate_of_limit", "of its nearer limit"))
    ):
        look = style(k)
        axes.plot(both[column], range(len(both)), look["marker"], color=look["color"], label=label)
    shown = [key for key in keys[:3] if both[key].nunique() > 1] or keys[:3]
    name_rows(axes, [": ".join(filter(None, names)) for names in both[shown].to_numpy()])
    rule(axes, x=1)
    axes.set_xlabel("E-value")
    caption = "The risk ratio that a confounder would need, with both exposure and outcome, to explain each ratio away"
    yield "e_values", caption, legend(figure)


def ratios_side_by_side(
    results: pd.DataFrame, exposures: Mapping[str, str], people: Mapping[str, str]
) -> Drawn:
    """The ratio for one exposure and one outcome, from every model that has it. The mappings are by analysis."""
    ratios = results[results["quantity"].isin(_RATIOS_OF_TERMS) & results["estimate"].notna()]
    exposure = ratios["analysis"].map(exposures)
    ratios = ratios.assign(exposure=exposure)[(ratios["term"] == exposure) | (ratios["term"] == "")]
    for (outcome, name), rows in ratios.groupby(["outcome", "exposure"], sort=False):
        if len(rows) > 1:
            is_mixed = rows["quantity"].nunique() > 1
            names = rows["analysis"] + (": " + rows["quantity"].map(measure).str.lower() if is_mixed else "")
            if rows["analysis"].map(people).nunique() > 1:
                names += " (n = " + rows["analysis"].map(people) + ")"
            label = "Ratio" if is_mixed else measure(rows["quantity"].iloc[0])
            figure = interval_plot(rows, names, f"{label} for {name}", null=1)
            yield "compared_ratios", f"{outcome} and {name}, by each analysis", figure


def side_by_side(results: pd.DataFrame) -> Drawn:
    """The analyses that compare the same two strategies on the same outcome, at the latest time that most have."""
    for quantity in ("risk", "mean"):
        overall = results[results["term"] == ""]
        differences = rows_of(overall, f"{quantity}_difference")
        own = rows_of(overall, quantity)
        references = own[
            ~own.set_index(["analysis", "strategy"]).index.isin(
                differences.set_index(["analysis", "strategy"]).index
            )
        ]
        reference_of = references.groupby("analysis")["strategy"].first()
        differences = differences.assign(reference=differences["analysis"].map(reference_of))
        for (outcome, strategy, reference), rows in differences.groupby(
            ["outcome", "strategy", "reference"], sort=False
        ):
            times = rows["time"].fillna(np.inf)
            rows = rows[times == times.mode().max()]
            if len(rows) > 1:
                when = "" if pd.isna(time := rows["time"].iloc[0]) else f" at {time:g}"
                figure = interval_plot(
                    rows, rows["analysis"], f"difference in the {quantity} of {outcome}{when}", 0
                )
                yield f"compared_{strategy}", f"“{strategy}” against “{reference}”, by each analysis", figure
