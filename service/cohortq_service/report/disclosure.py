"""Keeping small groups of people out of a report, as registries require.

A count below the minimum is hidden. The others are rounded to a multiple of it, or a hidden one could be had by
subtraction.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from cohortq.results.description import OfAnalysis

_COUNT_IN_WORDS = re.compile(
    r"(?<![\d.,])(\d{1,3}(?:,\d{3})*)(?= (?:\w+ )?(?:person|people|rows?|events?|spells?|ids?)\b)"
    r"|(?<= of )(\d{1,3}(?:,\d{3})*)(?=[,.](?!\d))"
)
_ONE_ROW = re.compile(r" \((?:first )?(?:data row|id)\b[^)]*\)")
_OF_FEW = ("weight_max", "greatest_dose", "followers", "effective_n", "bounded", "artificially_censored")
_OF_A_GROUPS_EVENTS = ("smr", "incidence_rate", "expected_events", "person_time", "e_value", "e_value_limit")
_MOST_TIMES = 7


@dataclass(frozen=True)
class Disclosure:
    minimum: int = 1

    @property
    def applies(self) -> bool:
        return self.minimum > 1

    def hides(self, count: float) -> bool:
        return 0 < count < self.minimum and self.applies

    def rounded(self, count: float) -> int:
        return self.minimum * int(count / self.minimum + 0.5)

    def count(self, count: float) -> str:
        return f"<{self.minimum}" if self.hides(count) else f"{self.rounded(count):,}"

    def text(self, note: str) -> str:
        """With its counts treated alike, and without the row that it gives as an example."""
        if not self.applies:
            return note
        return _COUNT_IN_WORDS.sub(
            lambda count: self.count(int(count[0].replace(",", ""))), _ONE_ROW.sub("", note)
        )

    def results(self, table: pd.DataFrame, described: Mapping[str, OfAnalysis]) -> pd.DataFrame:
        if not self.applies or table.empty:
            return table
        table = table[~table["quantity"].isin(_OF_FEW)]
        by_analysis = table.groupby("analysis", sort=False)
        return pd.concat(
            _thinned(self._without_few_events(rows), described.get(name)) for name, rows in by_analysis
        )

    def _without_few_events(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A rate gives its events away. One hidden group alone would be the total less the others."""
        events = rows[(rows["quantity"] == "events") & (rows["estimate"] > 0)].sort_values("estimate")
        few = int(events["estimate"].map(self.hides).sum())
        hidden = events["term"].head(max(few, 2) if few else 0)
        is_hidden = rows["quantity"].isin(_OF_A_GROUPS_EVENTS) & rows["term"].isin(hidden)
        return rows[~is_hidden]


def _thinned(rows: pd.DataFrame, described: OfAnalysis | None) -> pd.DataFrame:
    """Each step of a curve is somebody's event, so only a few round times are kept, and the last."""
    times = sorted(rows["time"].dropna().unique())
    if len(times) <= _MOST_TIMES:
        return rows
    at_risk = described and described["at_risk"]
    marks = at_risk["times"] if at_risk else times[:: -(-len(times) // _MOST_TIMES)]
    kept = {max(time for time in times if time <= mark) for mark in marks if mark >= times[0]} | {times[-1]}
    return rows[rows["time"].isna() | rows["time"].isin(kept)]
