"""Keeping small groups of people out of a report, as registries require.

A count below the minimum is hidden. The others are rounded to a multiple of it, or a hidden one could be had by
subtraction. So is what rests on a hidden group, and any time that is one person's.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from cohortq.results.description import AtRisk, OfAnalysis

_COUNT = re.compile(
    r"(?<![\d.,])\d{1,3}(?:,\d{3})*(?= (?!other )(?:\w+ )?(?:person|people|rows?|events?|spells?|ids?)\b)"
    r"|(?<=, of )\d{1,3}(?:,\d{3})*(?=[,.](?!\d))|(?<=people of )\d{1,3}(?:,\d{3})*|(?<=person of )\d{1,3}(?:,\d{3})*"
)
_ONE_ROW = re.compile(r" \((?:first )?(?:data row|id)\b[^)]*\)")
_A_TIME = re.compile(r"(?<= at )(?:time )?-?\d[\d.]*(?<!\.)")
_OF_FEW = ("weight_max", "greatest_dose", "followers", "effective_n", "bounded", "artificially_censored")
_OF_A_GROUPS_EVENTS = ("smr", "incidence_rate", "expected_events", "person_time", "e_value", "e_value_limit")
_STEPS = ("risk", "observed_risk", "risk_difference", "risk_ratio")
_MOST_TIMES = 7


@dataclass(frozen=True)
class Disclosure:
    minimum: int = 1
    described: Mapping[str, OfAnalysis] = field(default_factory=dict)

    @property
    def applies(self) -> bool:
        return self.minimum > 1

    def hides(self, count: float) -> bool:
        return 0 < count < self.minimum and self.applies

    def rounded(self, count: float) -> int:
        return self.minimum * int(count / self.minimum + 0.5)

    def count(self, count: float) -> str:
        return f"<{self.minimum}" if self.hides(count) else f"{self.rounded(count):,}"

    def person_time(self, time: float) -> float:
        """Two exact totals could differ by one person's follow-up."""
        return float(f"{time:.2g}") if self.applies else time

    def text(self, note: str) -> str:
        """With its counts treated alike, and without a row, a time or a rare level that it gives as an example."""
        if not self.applies:
            return note
        note = _A_TIME.sub("some time", _ONE_ROW.sub("", note))
        for name, level in self._rare_levels:
            note = note.replace(f"{name}[{level}]", f"{name}[a rare level]")
        return _COUNT.sub(lambda count: self.count(int(count[0].replace(",", ""))), note)

    @cached_property
    def _rare_levels(self) -> set[tuple[str, str]]:
        return {pair for name in self.described for pair in self._rare_levels_of(name)}

    def _rare_levels_of(self, analysis: str) -> Iterator[tuple[str, str]]:
        baseline = self.described[analysis]["baseline"] if analysis in self.described else None
        for name, people in (baseline["levels"] if baseline else {}).items():
            yield from ((name, level) for level, count in people.items() if self.hides(count))

    def without_rare_terms(self, table: pd.DataFrame) -> pd.DataFrame:
        """Of results or of coefficients: the rows about a level that few people have."""
        is_rare = pd.Series(False, table.index)
        for analysis in table["analysis"].unique() if self.applies else ():
            for name, level in self._rare_levels_of(analysis):
                column, value = re.escape(name), re.escape(level)
                alone = "|(?=:|$)" if level in ("0", "1") else ""  # a column of 0 and 1 is its own term
                pattern = rf"(?<![\w.]){column}(?:\[{value}\]|={value}(?![\w.]){alone})"
                is_rare |= (table["analysis"] == analysis) & table["term"].str.contains(pattern)
        return table[~is_rare]

    def results(self, table: pd.DataFrame, with_own_times: Sequence[str]) -> pd.DataFrame:
        """`with_own_times` are the analyses whose spec says when to report."""
        if not self.applies or table.empty:
            return table
        parts = []
        for name, rows in table[~table["quantity"].isin(_OF_FEW)].groupby("analysis", sort=False):
            at_risk = self.described[name]["at_risk"] if name in self.described else None
            rows = self.without_rare_terms(self._without_few_events(rows))
            rows = rows if name in with_own_times else _at_round_times(rows, at_risk)
            parts.append(rows if at_risk is None else self._without_few_at_risk(rows, at_risk))
        return pd.concat(parts, ignore_index=True)

    def _without_few_events(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A rate gives its events away. One hidden group alone would be the total less the others."""
        events = rows[(rows["quantity"] == "events") & (rows["estimate"] > 0)].sort_values("estimate")
        few = int(events["estimate"].map(self.hides).sum())
        hidden = events["term"].head(max(few, 2) if few else 0)
        return rows[~(rows["quantity"].isin(_OF_A_GROUPS_EVENTS) & rows["term"].isin(hidden))]

    def _without_few_at_risk(self, rows: pd.DataFrame, at_risk: AtRisk) -> pd.DataFrame:
        """A curve with few events goes whole. Another ends once few are at risk."""
        for curve, people in at_risk["people"].items():
            enough = [
                time for time, count in zip(at_risk["times"], people, strict=True) if count >= self.minimum
            ]
            too_few = [time for time in at_risk["times"] if time > max(enough, default=-float("inf"))]
            is_shown = enough and not self.hides(at_risk["events"][curve])
            ends = min(too_few, default=float("inf")) if is_shown else -float("inf")
            of_curve = rows["strategy"] == curve if curve else rows["quantity"] == "observed_risk"
            rows = rows[~(of_curve & (rows["time"] >= ends))]
        return rows


def _at_round_times(rows: pd.DataFrame, at_risk: AtRisk | None) -> pd.DataFrame:
    """Each step of a curve is somebody's event. A risk holds until the next, so it can be read off at any time."""
    times = sorted(rows["time"].dropna().unique())
    if not times:
        return rows
    marks = [mark for mark in (at_risk["times"] if at_risk else ()) if times[0] <= mark <= times[-1]]
    mark_of = {max(time for time in times if time <= mark): mark for mark in marks[::-1]}
    if not marks:  # its times are not those of the data, or an earlier release computed it
        mark_of = {time: time for time in times[:: -(-len(times) // _MOST_TIMES)]}
    mark = rows["time"].map(mark_of)
    is_kept = rows["time"].isna() | (mark == rows["time"]) | (mark.notna() & rows["quantity"].isin(_STEPS))
    return rows.assign(time=mark)[is_kept]
