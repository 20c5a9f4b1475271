"""What a study's report says, and in what order."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from cohortq.common.notes import for_reading
from cohortq.errors import counted
from cohortq.spec.toml_text import toml_text
from cohortq_service import display
from cohortq_service.findings import Findings
from cohortq_service.report import pictures, simulation_figures
from cohortq_service.report.blocks import Block, Code, Folded, Heading, Items, Paragraph, Picture, Table
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.estimates import estimate_tables
from cohortq_service.report.labels import Labels, ValueLabels
from cohortq_service.report.methods_text import AnalysisText, of_study, rule_in_words
from cohortq_service.report.people import People
from cohortq_service.report.references import Citations

_MOST_ROWS = 400
_UNFOLDED_ROWS = 45
_OPEN_DIAGNOSTICS = 12


class Report:
    def __init__(
        self, findings: Findings, provenance: Mapping[str, Any], value_labels: ValueLabels, min_count: int = 1
    ) -> None:
        self._findings = findings
        self._provenance = provenance
        self._spec = provenance["spec"]
        self._level = self._spec["bootstrap"]["level"]
        self._is_simulation = findings.study.kind == "simulation"
        self._description = findings.description()
        self._described = self._description["analyses"] if self._description else {}
        self._disclosure = Disclosure(1 if self._is_simulation else min_count, self._described)
        of_file = self._description["labels"] if self._description else {}
        self._labels = Labels(of_file | self._spec.get("labels", {}), value_labels)
        self.title = findings.study.name

    @cached_property
    def _results(self) -> pd.DataFrame:
        results = self._findings.results({})
        if self._is_simulation:  # its figures look replicates up by key
            return results
        with_own_times = [name for name, keys in self._spec["analyses"].items() if keys.get("times")]
        return self._labels.applied(self._disclosure.results(results, with_own_times))

    @cached_property
    def pictures(self) -> dict[str, Picture]:
        """By a name that is safe for a file."""
        if not self._is_simulation:
            drawn = pictures.of_cohort(
                self._results, self._spec, self._described, self._labels, self._disclosure
            )
            return pictures.by_file_name(drawn)
        scored = display.headline(self._results, set()).dropna(subset="truth")
        figures = simulation_figures.performance(scored, self._level, self._findings.replicates)
        return pictures.by_file_name(Picture("", *figure) for figure in figures)

    def blocks(self) -> list[Block]:
        return [
            *self._opening(),
            *self._headlines(),
            *self._notes(),
            *self._people(),
            *self._figures(),
            *self._methods(),
            *self._models(),
            *self._provenance_of_study(),
        ]

    def _opening(self) -> Iterator[Block]:
        yield Heading(self.title, 1)
        if self._spec["description"]:
            yield Paragraph(self._spec["description"], "quiet")
        if self._findings.partial:
            yield Paragraph("Partial results: this study has not finished.", "warning")
        if self._disclosure.applies:
            minimum = self._disclosure.minimum
            yield Paragraph(
                f"Counts under {minimum} are hidden, and the others are rounded to a multiple of {minimum}. "
                "Percentages are of the rounded counts, and person-time has two digits. Curves are given at a few "
                "times only, and estimates that rest on a hidden group are left out.",
                "quiet",
            )

    def _headlines(self) -> Iterator[Block]:
        bootstrap = self._spec["bootstrap"]
        done = self._findings.study.replicates_done
        units = "clusters" if self._spec["data"].get("cluster") else "people"
        intervals = f"{100 * self._level:g}% intervals from each method's own formula, where it has one"
        if bootstrap["replicates"]:
            intervals = f"{100 * self._level:g}% {bootstrap['interval']} intervals from resamples of {units}"
        yield Heading("Headline estimates")
        if self._is_simulation:
            yield Paragraph(
                f"Means over replicates, {done:,} in all. Coverage is of {intervals}. “mcse” is a Monte Carlo error.",
                "quiet",
            )
            yield from self._performance()
        else:
            so_many = f" ({done:,} of them)" * bool(done)
            yield Paragraph(f"With {intervals}{so_many}. A long curve is given at its last time.", "quiet")
            time = pictures.time_axis(self._spec, self._labels)
            yield from estimate_tables(self._results, self._level, time, self._disclosure)
        if strategies := _strategies(self._spec["analyses"]):
            yield Items(strategies, "quiet")

    def _performance(self) -> Iterator[Block]:
        """A long table is cut by scenario or analysis, and folded, so that the warnings are not far down."""
        rows = display.shortened(display.headline(self._results, set()))
        if len(rows) > _UNFOLDED_ROWS:
            key = "scenario" if rows["scenario"].nunique() > 1 else "analysis"
            for k, (name, of_group) in enumerate(rows.groupby(key, sort=False)):
                yield Folded(name, _table(f"Performance: {name}", of_group.drop(columns=key)), is_open=k == 0)
        elif len(rows):
            yield _table("Performance", rows)

    def _notes(self) -> Iterator[Block]:
        notes = for_reading(self._findings.notes())
        errors = (self._findings.study.error or "").splitlines()
        warnings = [*errors, *(str(note) for note in notes if note.level == "warning")]
        information = [self._disclosure.text(str(note)) for note in notes if note.level == "information"]
        yield Heading("Warnings")
        yield from [Paragraph(self._disclosure.text(text), "warning") for text in warnings] or [
            Paragraph("None.")
        ]
        if information:
            yield Heading("Information", 3)
            yield Items(information, "information")

    def _people(self) -> Iterator[Block]:
        if self._is_simulation:
            return
        yield Heading("People")
        if self._description is None:
            yield Paragraph(
                "An earlier release computed this study, and counted none. `cohortq rerun` it.", "quiet"
            )
        else:
            yield from People(self._description, self._spec, self._labels, self._disclosure).blocks()

    def _figures(self) -> Iterator[Block]:
        if of_all := [picture for picture in self.pictures.values() if not picture.analysis]:
            yield Heading("Performance" if self._is_simulation else "Side by side")
            yield from of_all
        for name in () if self._is_simulation else self._spec["analyses"]:
            content: list[Block] = [picture for picture in self.pictures.values() if picture.analysis == name]
            if not self._disclosure.applies and len(checks := self._checks(name)):
                table = _table(f"Diagnostics of {name}", checks)
                content.append(Folded("Diagnostics", table, is_open=len(checks) < _OPEN_DIAGNOSTICS))
            if content:
                yield from (Heading(name), *content)

    def _checks(self, name: str) -> pd.DataFrame:
        """Diagnostics that are one number each, with the data's beside the natural course's."""
        rows = self._results[self._results["analysis"] == name]
        is_elsewhere = rows["quantity"].str.contains("imbalance|test_statistic|events|person_time|trials")
        rows = rows[display.are_diagnostics(rows) & rows["time"].isna() & ~is_elsewhere]
        keys = ["quantity", "strategy", "outcome", "term"]
        seen = rows["quantity"].str.startswith("observed_")
        observed = rows[seen].assign(quantity=rows["quantity"][seen].str.removeprefix("observed_"))
        return rows[~seen][[*keys, "estimate"]].merge(
            observed[[*keys, "estimate"]].rename(columns={"estimate": "observed"}), how="left"
        )

    def _methods(self) -> Iterator[Block]:
        cite = Citations()
        yield Heading("Methods")
        yield Paragraph(of_study(self._spec, self._provenance["code_version"], self._labels, cite))
        for name, keys in self._spec["analyses"].items():
            yield Heading(name, 3)
            yield Paragraph(AnalysisText(keys, self._spec, self._labels, cite).paragraph())
        if references := cite.references():
            yield from (Heading("References", 3), Items(references, "references"))

    def _models(self) -> Iterator[Block]:
        coefficients = self._labels.applied(
            self._disclosure.without_rare_terms(self._findings.coefficients({}))
        )
        if len(coefficients):
            yield Heading("Models")
        for name, rows in coefficients.groupby("analysis", sort=False):
            yield Folded(name, _table(f"Coefficients of {name}", rows.drop(columns="analysis")))

    def _provenance_of_study(self) -> Iterator[Block]:
        record = self._provenance
        facts = {"Study": self._findings.study.id, "Seed": record["seed"], "Data hash": record["data_hash"]}
        facts |= {"cohortq": record["code_version"], **record["packages"]}
        yield Heading("To reproduce it")
        yield Items([f"{name}: {value}" for name, value in facts.items() if value is not None], "quiet")
        yield Folded("The spec, with each `like` written out", Code(toml_text(_given(self._spec))))


def _table(caption: str, frame: pd.DataFrame) -> Table:
    columns, rows = display.filled_cells(frame.head(_MOST_ROWS))
    footnote = f"{len(frame) - len(rows):,} more rows are in the export." if len(frame) > len(rows) else ""
    return Table(caption, columns, rows, footnote)


def _strategies(analyses: Mapping[str, Any]) -> list[str]:
    """Each strategy's name, the analyses that have it, and its rules as the spec gives them."""
    analyses_by_rule: dict[tuple[str, str], list[str]] = {}
    for analysis, keys in analyses.items():
        strategies = keys.get("strategies")
        for name, rules in strategies.items() if isinstance(strategies, dict) else ():
            if isinstance(rules, dict):  # another package's method may mean something else by the key
                text = "; ".join(rule_in_words(*rule) for rule in rules.items()) or "no intervention"
                analyses_by_rule.setdefault((name, text), []).append(analysis)
    return [f"{name} ({', '.join(names)}): {text}" for (name, text), names in analyses_by_rule.items()]


def _given(value: Any) -> Any:
    """Without the keys that are not set, and without the cells of a table of reference rates."""
    if isinstance(value, dict) and "rate" in value and isinstance(table := value.get("table"), dict):
        rows = max(map(len, table.values()))
        value = value | {"table": f"{counted(rows, 'row')} of {', '.join(table)}, stored with the study"}
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items() if item is not None and item != []}
    return value
