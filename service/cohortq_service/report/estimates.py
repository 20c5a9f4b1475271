"""The tables of a cohort's estimates, as a paper has them."""

from collections.abc import Iterator

import pandas as pd

from cohortq.errors import shown
from cohortq_service import display
from cohortq_service.report.blocks import Folded, Table
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.numbers import decimals_for, fixed, with_interval

MEASURES = {
    "hr": "Hazard ratio",
    "rr": "Risk ratio",
    "or": "Odds ratio",
    "psi": "ψ",
    "smr": "SMR",
    "risk": "Risk (%)",
    "observed_risk": "Observed risk (%)",
    "risk_difference": "Risk difference (% points)",
    "rmst": "Restricted mean survival time",
    "rmst_difference": "Difference in restricted mean",
    "e_value": "E-value",
    "e_value_limit": "E-value of the nearer limit",
}
_IN_PER_CENT = ("risk", "observed_risk", "risk_difference")
_OF_A_GROUP = ("events", "person_time", "expected_events", "smr", "incidence_rate", "trials")
_UNFOLDED_ROWS = 45
_MOST_ROWS = 400


def measure(quantity: str) -> str:
    return MEASURES.get(quantity) or quantity.replace("_", " ").capitalize()


def estimate_tables(
    results: pd.DataFrame, level: float, time: str, disclosure: Disclosure
) -> Iterator[Table | Folded]:
    """A long table is cut by analysis, and folded, so that the warnings are not far down."""
    rows = display.headline(results, set())
    estimates = _with_references(rows[~rows["quantity"].isin(_OF_A_GROUP)], results)
    interval = f"({100 * level:g}% CI)"
    if len(estimates) > _UNFOLDED_ROWS:
        for k, (name, of_analysis) in enumerate(estimates.groupby("analysis", sort=False)):
            table = _estimates(f"Estimates of {name}", of_analysis.assign(analysis=""), interval, time)
            yield Folded(name, table, is_open=k == 0)
    elif len(estimates):
        yield _estimates("Estimates", estimates, interval, time)
    for name, of_analysis in rows[rows["quantity"].isin(_OF_A_GROUP)].groupby("analysis", sort=False):
        yield _groups(name, of_analysis, interval, disclosure)


def references_of(results: pd.DataFrame) -> dict[str, str]:
    """By analysis: the one strategy that has a risk or a mean, and no contrast."""
    references = {}
    for name, rows in results.groupby("analysis", sort=False):
        compared = set(rows["strategy"][rows["quantity"].isin(("risk_difference", "mean_difference"))])
        others = set(rows["strategy"][rows["quantity"].isin(("risk", "mean"))]) - compared - {""}
        if compared and len(others) == 1:
            references[name] = others.pop()
    return references


def _with_references(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    reference = rows["analysis"].map(references_of(results)).fillna("")
    is_contrast = (
        rows["quantity"].str.contains("difference|ratio|prevented")
        & (rows["strategy"] != "")
        & (reference != "")
    )
    return rows.assign(
        strategy=rows["strategy"].where(~is_contrast, rows["strategy"] + " vs " + reference.astype(str))
    )


def _estimates(caption: str, rows: pd.DataFrame, interval: str, time: str) -> Table:
    if rows["outcome"][rows["outcome"] != ""].nunique() < 2:
        rows = rows.assign(outcome="")
    has_both = ((rows["strategy"] != "") & (rows["term"] != "")).any()
    of_terms = "Term"
    if not has_both and (rows["strategy"] != "").any() and (rows["term"] != "").any():
        rows = rows.assign(strategy="", term=rows["strategy"] + rows["term"])
        of_terms = "Strategy or term"
    body = []
    for row in rows.head(_MOST_ROWS).itertuples():
        scale, decimals = (100, 1) if row.quantity in _IN_PER_CENT else (1, 2)
        text = with_interval(scale * row.estimate, scale * row.lower, scale * row.upper, decimals)
        when = "" if pd.isna(row.time) else shown(float(f"{row.time:.6g}"))
        failed = f"{row.failed:,}" if row.failed else ""
        body.append(
            [row.analysis, measure(row.quantity), row.strategy, row.outcome, row.term, when, text, failed]
        )
    columns = [(name, False) for name in ("Analysis", "Measure", "Strategy", "Outcome", of_terms)]
    columns += [(time, True), (f"Estimate {interval}", True), ("Failed resamples", True)]
    footnote = f"{len(rows) - len(body):,} more rows are in the export." if len(rows) > len(body) else ""
    return Table(caption, columns, body, footnote).without_empty_columns()


def _groups(analysis: str, rows: pd.DataFrame, interval: str, disclosure: Disclosure) -> Table:
    """A row for each group of person-time, or each arm of the trials."""
    rates = rows["estimate"][(rows["quantity"] == "incidence_rate") & (rows["estimate"] > 0)]
    per = next((per for per in (1, 1000) if not len(rates) or per * rates.median() >= 0.5), 100_000)
    body = []
    for (strategy, term), of_group in list(rows.groupby(["strategy", "term"], sort=False))[:_MOST_ROWS]:
        cells = dict.fromkeys(_OF_A_GROUP, "")
        for row in of_group.itertuples():
            scale = per if row.quantity == "incidence_rate" else 1
            if row.quantity in ("events", "trials") and (row.estimate % 1 == 0 or disclosure.applies):
                cells[row.quantity] = disclosure.count(row.estimate)
            elif row.quantity in ("smr", "incidence_rate"):
                cells[row.quantity] = with_interval(
                    scale * row.estimate, scale * row.lower, scale * row.upper
                )
            else:
                amount = disclosure.person_time(row.estimate)
                cells[row.quantity] = fixed(
                    amount, decimals_for(amount / (1 if disclosure.applies else 10), 0)
                )
        body.append([strategy or term, *cells.values()])
    headings = [
        "Events",
        "Person-time",
        "Expected",
        f"SMR {interval}",
        f"Rate per {per:,} {interval}",
        "Trials",
    ]
    columns = [("Group", False), *((heading, True) for heading in headings)]
    return Table(f"Events and person-time of {analysis}", columns, body).without_empty_columns()
