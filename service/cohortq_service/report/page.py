"""Putting a study's findings on one page that needs no network."""

import base64
import io
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from cohortq.common.notes import for_reading
from cohortq.errors import InputError, counted
from cohortq_service import display
from cohortq_service.findings import Findings
from cohortq_service.report import cohort_figures, effect_figures, simulation_figures
from cohortq_service.report.drawing import SETTINGS
from cohortq_service.report.labels import ValueLabels, with_labels

_MOST_ROWS = 400
_UNFOLDED_ROWS = 45


@dataclass(frozen=True)
class Picture:
    analysis: str
    name: str
    caption: str
    figure: Figure

    def rendered(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with matplotlib.rc_context(SETTINGS):
            self.figure.savefig(
                buffer, format=kind, dpi=200, metadata={"Date": None} if kind == "svg" else None
            )
        return buffer.getvalue()

    @property
    def embedded(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.rendered("svg")).decode()


class Report:
    def __init__(self, findings: Findings, provenance: Mapping[str, Any], labels: ValueLabels) -> None:
        self._findings = findings
        self._provenance = provenance
        self._spec = provenance["spec"]
        self._level = provenance["spec"]["bootstrap"]["level"]
        self._results = findings.results({})
        self._labels = (
            {} if "truth" in self._results else labels
        )  # a simulation's figures look replicates up by key
        self._results = with_labels(self._results, self._labels)
        self._simulation = "truth" in self._results

    @cached_property
    def pictures(self) -> dict[str, Picture]:
        """By a name that is safe for a file."""
        with matplotlib.rc_context(SETTINGS):
            drawn = list(self._draw())
        names: dict[str, Picture] = {}
        for picture in drawn:
            name = re.sub(r"[^\w-]", "_", f"{picture.analysis}-{picture.name}".lstrip("-"))
            names[f"{name}-{len(names)}" if name.casefold() in map(str.casefold, names) else name] = picture
        return names

    def _draw(self) -> Iterator[Picture]:
        if self._simulation:
            scored = display.headline(self._results, set()).dropna(subset="truth")
            yield from (
                Picture("", *drawn)
                for drawn in simulation_figures.performance(scored, self._level, self._findings.replicates)
            )
            return
        yield from (Picture("", *drawn) for drawn in effect_figures.side_by_side(self._results))
        data = self._spec["data"]
        time = data["time"] or data["exit"] or "time"
        for name, rows in self._results.groupby("analysis", sort=False):
            compared = set(rows["strategy"][rows["quantity"] == "risk_difference"])
            reference = next(
                (s for s in rows["strategy"][rows["quantity"] == "risk"] if s not in compared), ""
            )
            figures = chain(
                cohort_figures.risks(rows, time, reference),
                cohort_figures.natural_course(rows, time),
                cohort_figures.forest(rows),
                effect_figures.rates(rows, str(self._spec["analyses"][name].get("excess"))),
                effect_figures.means(rows),
                effect_figures.subgroups(rows),
                effect_figures.proportionality(rows),
                effect_figures.e_values(rows),
                cohort_figures.test_curve(rows, self._level),
                cohort_figures.weights(rows, time),
            )
            yield from (Picture(name, *drawn) for drawn in figures)

    def _checks(self, name: str) -> pd.DataFrame:
        """Diagnostics that are one number each, with the data's beside the natural course's."""
        rows = self._results[self._results["analysis"] == name]
        is_drawn = rows["quantity"].str.contains("imbalance|test_statistic")
        rows = rows[display.are_diagnostics(rows) & rows["time"].isna() & ~is_drawn]
        keys = ["quantity", "strategy", "outcome", "term"]
        seen = rows["quantity"].str.startswith("observed_")
        observed = rows[seen].assign(quantity=rows["quantity"][seen].str.removeprefix("observed_"))
        return rows[~seen][[*keys, "estimate"]].merge(
            observed[[*keys, "estimate"]].rename(columns={"estimate": "observed"}), how="left"
        )

    def _headlines(self) -> dict[str, Any]:
        """A long table is cut by scenario or analysis, and folded, so that the warnings are not far down."""
        rows = display.shortened(display.headline(self._results, set()))
        if len(rows) <= _UNFOLDED_ROWS:
            return {"": _table(rows)} if len(rows) else {}
        key = "scenario" if rows["scenario"].nunique() > 1 else "analysis"
        return {name: _table(of_group.drop(columns=key)) for name, of_group in rows.groupby(key, sort=False)}

    def html(self) -> str:
        study = self._findings.study
        bootstrap = self._spec["bootstrap"]
        sections = [
            {
                "name": name,
                "method": keys["method"],
                "pictures": [picture for picture in self.pictures.values() if picture.analysis == name],
                "checks": _table(self._checks(name)),
            }
            for name, keys in ({} if self._simulation else self._spec["analyses"]).items()
        ]
        units = "clusters" if self._spec["data"].get("cluster") else "people"
        source = (
            f"{bootstrap['interval']} intervals from resamples of {units}"
            if bootstrap["replicates"]
            else "intervals from each method's own formula, where it has one"
        )
        notes = for_reading(self._findings.notes())
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return environment.get_template("page.html").render(
            study=study,
            partial=self._findings.partial,
            description=self._spec["description"],
            intervals=f"{100 * self._level:g}% {source}",
            simulation=self._simulation,
            headlines=self._headlines(),
            strategies=_strategies(self._spec["analyses"]),
            warnings=[*(study.error or "").splitlines(), *(str(n) for n in notes if n.level == "warning")],
            information=[str(note) for note in notes if note.level == "information"],
            pictures=[picture for picture in self.pictures.values() if not picture.analysis],
            sections=sections,
            models={
                name: _table(rows.drop(columns="analysis"))
                for name, rows in with_labels(self._findings.coefficients({}), self._labels).groupby(
                    "analysis", sort=False
                )
            },
            provenance=self._provenance,
            spec=json.dumps(_given(self._spec), indent=2, ensure_ascii=False),
        )

    def write(self, path: Path, figures: Path | None = None, kind: str = "svg") -> None:
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: end the name in .html.")
        try:
            path.write_text(self.html(), encoding="utf-8")
            for name, picture in self.pictures.items() if figures else ():
                assert figures is not None
                figures.mkdir(parents=True, exist_ok=True)
                (figures / f"{name}.{kind}").write_bytes(picture.rendered(kind))
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be written ({error.strerror}). Choose another place."
            ) from None


def _table(frame: pd.DataFrame) -> dict[str, Any] | None:
    columns, rows = display.filled_cells(frame.head(_MOST_ROWS))
    return {"columns": columns, "rows": rows, "more": len(frame) - len(rows)} if rows else None


def _strategies(analyses: Mapping[str, Any]) -> list[tuple[str, str, list[str]]]:
    """Each strategy's name, its rules as the spec gives them, and the analyses that have it."""
    analyses_by_rule: dict[tuple[str, str], list[str]] = {}
    for analysis, keys in analyses.items():
        strategies = keys.get("strategies")
        for name, rules in strategies.items() if isinstance(strategies, dict) else ():
            if isinstance(rules, dict):  # another package's method may mean something else by the key
                text = "; ".join(_rule(*pair) for pair in rules.items()) or "no intervention"
                analyses_by_rule.setdefault((name, text), []).append(analysis)
    return [(*strategy, names) for strategy, names in analyses_by_rule.items()]


def _rule(variable: str, rule: Any) -> str:
    if isinstance(rule, dict) and "limit" in rule:
        when = f" when {rule['when']}" if rule.get("when") else ""
        return f"{variable} has a limit of {rule['limit']}{when}"
    return f"{variable} = {rule}"


def _given(value: Any) -> Any:
    """Without the keys that are not set, and without the cells of a table of reference rates."""
    if isinstance(value, dict) and "rate" in value and isinstance(table := value.get("table"), dict):
        rows = max(map(len, table.values()))
        value = value | {"table": f"{counted(rows, 'row')} of {', '.join(table)}, stored with the study"}
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items() if item is not None and item != []}
    return value
