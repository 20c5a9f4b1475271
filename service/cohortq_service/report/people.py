"""The tables of who was studied: the flow from the file to each analysis, and Table 1."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from cohortq.results.description import MISSING, Baseline, Characteristic, Description, Size, Spread, Step
from cohortq_service.report.blocks import Block, Paragraph, Table
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.labels import Labels
from cohortq_service.report.numbers import decimals_for, fixed

_BALANCED = 0.1
_ROUNDINGS_IN_A_SHARE = 20  # in a smaller group, rounding would move a percentage by more than 2.5
_REASONS = {
    "missing": "a value is missing",
    "outcome": "the outcome is unknown",
    "censored": "censored",
    "no curve": "following no strategy, or not observed",
}


class People:
    def __init__(
        self, description: Description, spec: Mapping[str, Any], labels: Labels, disclosure: Disclosure
    ) -> None:
        self._description = description
        self._spec = spec
        self._labels = labels
        self._disclosure = disclosure

    def blocks(self) -> Iterator[Block]:
        if (copies := self._description["copies"]) > 1:
            yield Paragraph(f"These tables describe the first of {copies} imputed copies.", "quiet")
        yield self._flow()
        for names, baseline in self._distinct_baselines():
            yield from self._table_one(names, baseline)

    def _flow(self) -> Table:
        description = self._description
        data = self._spec["data"]
        source = "Periods built from the data" if data.get("jobs") or data.get("wide") else "In the data"
        rows = [self._size(source, description["stored"])]
        rows += [self._step(step, data) for step in description["left_out"]]
        rows.append(self._size("The cohort", description["cohort"]))
        alike: dict[str, list[str]] = {}
        for name, analysis in description["analyses"].items():
            steps = [self._step(step, self._spec["analyses"][name]) for step in analysis["left_out"]]
            alike.setdefault(json.dumps([steps, analysis["size"]]), []).append(name)
        for text, names in alike.items():
            steps, size = json.loads(text)
            rows += [
                [f"For {', '.join(names)}: {words[0].lower()}{words[1:]}", *rest] for words, *rest in steps
            ]
            rows.append(self._size(f"Analysed by {', '.join(names)}", size))
        columns = [("", False), ("People", True), ("Rows", True), ("Person-time", True), ("Events", False)]
        footnote = (
            "Each analysis starts from the cohort. A person counts as left out only if all their rows are. "
            "An analysis that cuts follow-up into periods counts those as its rows."
        )
        return Table("From the data to each analysis", columns, rows, footnote).without_empty_columns()

    def _size(self, what: str, size: Size) -> list[str]:
        count = self._disclosure.count
        time = size["person_time"]
        events = "; ".join(f"{self._labels.variable(name)}: {count(n)}" for name, n in size["events"].items())
        person_time = ""
        if time is not None and not self._disclosure.hides(size["people"]):
            person_time = fixed(self._disclosure.person_time(time), 0 if time >= 100 else 1)
        return [what, count(size["people"]), count(size["rows"]), person_time, events]

    def _step(self, step: Step, keys: Mapping[str, Any]) -> list[str]:
        key = step["reason"].removeprefix("data.")
        if key in _REASONS:
            why = _REASONS[key]
        elif keys.get("method") == "target_trials":
            why = "in no trial"
        elif key == "at_risk":
            why = "not at risk"
        else:
            why = f"not “{keys[key]}”"
        count = self._disclosure.count
        return [f"Left out, {why}", count(step["people"]), count(step["rows"]), "", ""]

    def _distinct_baselines(self) -> Iterator[tuple[list[str], Baseline]]:
        """A table that another holds in full is not repeated."""
        baselines = {
            name: baseline
            for name, analysis in self._description["analyses"].items()
            if (baseline := analysis["baseline"]) and baseline["lines"]
        }
        fullest_first = sorted(baselines, key=lambda name: -len(json.dumps(baselines[name])))
        shown: dict[str, list[str]] = {}
        for name in fullest_first:
            holder = next((other for other in shown if _holds(baselines[other], baselines[name])), name)
            shown.setdefault(holder, []).append(name)
        return ((shown[name], baselines[name]) for name in baselines if name in shown)

    def _table_one(self, names: list[str], baseline: Baseline) -> Iterator[Block]:
        exposure = baseline["exposure"]
        by = f", by {self._labels.variable(exposure)}" if exposure else ""
        caption = f"Characteristics at entry{by} ({', '.join(names)})"
        if any(map(self._disclosure.hides, baseline["people"])):
            yield Paragraph(f"{caption}: left out, because a group is too small to show.", "quiet")
            return
        groups = [self._labels.level(exposure or "", group) for group in baseline["groups"]]
        sizes = map(self._disclosure.count, baseline["people"])
        headings = [f"{group} (n = {size})" for group, size in zip(groups, sizes, strict=True)]
        headings += ["SMD", *(f"{group}, weighted" for group in groups), "SMD, weighted"]
        rows = [self._line(line, baseline) for line in baseline["lines"]]
        footnote = "Mean (SD), or n (%) of those with a value."
        if exposure:
            footnote += " SMD is the standardized mean difference, the greatest between two groups."
        if any(line["weighted"] for line in baseline["lines"]):
            footnote += f" Weighted by the weights that “{names[0]}” gives each person's first row."
        if any(
            line["weighted"] and (line["weighted"]["difference"] or 0) > _BALANCED
            for line in baseline["lines"]
        ):
            footnote += (
                " A weighted SMD above 0.1 leaves confounding, unless the outcome model has that column."
            )
        columns = [("", False), *((heading, True) for heading in headings)]
        yield Table(caption, columns, rows, footnote).without_empty_columns()

    def _line(self, line: Characteristic, baseline: Baseline) -> list[str]:
        name = line["variable"]
        level = line["level"]
        of_variable = [other for other in baseline["lines"] if other["variable"] == name]
        levels = [other["level"] for other in of_variable if other["level"] != MISSING]
        if level is None:
            title = self._labels.variable(name)
        elif level == "1" and levels == ["1"]:
            title = self._labels.indicator(name)
        else:
            of_level = "missing" if level == MISSING else self._labels.level(name, level)
            title = f"{self._labels.variable(name)}: {of_level}"
        lacking = next((other["people"] for other in of_variable if other["level"] == MISSING != level), None)
        known = [n - (lacking[k] if lacking else 0) for k, n in enumerate(baseline["people"])]
        hidden = [
            self._disclosure.hides(n) or self._disclosure.hides(of - n)
            for n, of in zip(line["people"], known, strict=True)
        ]
        cells = _means(line["unweighted"]) if level is None else list(map(self._share, line["people"], known))
        weighted = line["weighted"]
        if weighted is None:
            weighted_cells = [""] * len(cells)
        elif level is None:
            weighted_cells = _means(weighted)
        else:
            weighted_cells = [
                f"{100 * share:.1f}%" if share is not None else "" for share in weighted["mean"]
            ]
        for k in (k for k, is_hidden in enumerate(hidden) if is_hidden):
            is_small = self._disclosure.hides(line["people"][k])
            cells[k] = self._disclosure.count(line["people"][k]) if is_small else "nearly all"
            weighted_cells[k] = ""
        before = None if any(hidden) else line["unweighted"]["difference"]
        after = None if any(hidden) or weighted is None else weighted["difference"]
        return [title, *cells, fixed(before, 2), *weighted_cells, fixed(after, 2)]

    def _share(self, people: int, of: int) -> str:
        shown = self._disclosure.rounded(people)
        whole = self._disclosure.rounded(of)
        if self._disclosure.applies and whole < _ROUNDINGS_IN_A_SHARE * self._disclosure.minimum:
            return f"{shown:,}"
        return f"{shown:,} ({100 * shown / whole:.1f}%)" if whole else ""


def _means(spread: Spread) -> list[str]:
    decimals = decimals_for(max(filter(None, spread["sd"]), default=None), 1)
    return [
        fixed(mean, decimals) + (f" ({fixed(sd, decimals)})" if sd is not None else "")
        for mean, sd in zip(spread["mean"], spread["sd"], strict=True)
    ]


def _holds(fuller: Baseline, other: Baseline) -> bool:
    same_people = all(fuller.get(key) == other.get(key) for key in ("exposure", "groups", "people"))
    lines = {_rounded(version) for line in fuller["lines"] for version in (line, line | {"weighted": None})}
    return same_people and all(_rounded(line) in lines for line in other["lines"])


def _rounded(line: Characteristic) -> str:
    """Weights with and without a numerator give the same table but for rounding error."""
    return json.dumps(json.loads(json.dumps(line), parse_float=lambda text: round(float(text), 6)))
