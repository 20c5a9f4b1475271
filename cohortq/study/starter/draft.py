"""The text of a first spec, with each guess marked."""

import textwrap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cohortq.spec.toml_text import toml_key, toml_value
from cohortq.study.starter.columns import Profile
from cohortq.study.starter.guesses import Guesses

_COARSE_BELOW = 50  # periods. Times with fractions that end sooner are taken for years


@dataclass(frozen=True)
class Analysis:
    comment: str
    keys: Mapping[str, Any]


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return textwrap.wrap(printable, 108, initial_indent="# ", subsequent_indent="# ")


def _line(key: str, value: Any, guess: str = "") -> Iterator[str]:
    yield from _comment(f"GUESS: {guess}") if guess else ()
    yield f"{toml_key(key)} = {toml_value(value, may_break=True)}"


class Draft:
    def __init__(
        self, name: str, source: Mapping[str, str], guesses: Guesses, taken: Collection[str]
    ) -> None:
        """`source` has the keys of [data] that say what to read. `taken` are the names of the file's columns."""
        self._name = name
        self._source = source
        self._guesses = guesses
        self._taken = {name.casefold() for name in taken}
        self._derived: dict[str, tuple[str, str]] = {}  # each one's expression, and what it is
        self._shape = dict(self._follow_up())
        self._event = self._indicator(guesses.event, guesses.happens_at, "event", "the event")
        exposure = guesses.exposure
        self._exposure = self._indicator(
            exposure, exposure.distinct[-1] if exposure else 1, "exposed", "exposure"
        )
        self._confounders = self._new_name("confounders")

    @property
    def _repeats_people(self) -> bool:
        person = self._guesses.id
        return person is not None and len(person.distinct) < len(person.values)

    def _new_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        return name

    def _derive(self, name: str, expression: str, meaning: str) -> str:
        name = self._new_name(name)
        self._derived[name] = expression, meaning
        return name

    def _indicator(self, column: Profile | None, value: float, name: str, what: str) -> str | None:
        if column is None:
            return None
        if column.is_indicator and value == 1 and column.written == column.name:
            return column.name
        meaning = (
            f"{column.name} has the values {column.summary()}. This takes {column.level(value)} for {what}."
        )
        return self._derive(name, column.equals(value), meaning)

    def _follow_up(self) -> Iterator[tuple[str, tuple[str, str]]]:
        """The keys of [data], each with its value and what that is."""
        guesses = self._guesses
        if guesses.id:
            yield "id", (guesses.id.name, "who each row is about.")
        if guesses.time:
            yield (
                "time",
                (guesses.time.name, "there is one row a person and period, and this counts the periods."),
            )
        if (exit := guesses.exit) is None:
            return
        entry = guesses.entry
        ends = "when follow-up ends, with the event or without."
        if entry and exit.column.kind == "date" and not self._repeats_people:
            months = f"12 * years({entry.written}, {exit.written})"
            yield "exit", (self._derive("months", months, "follow-up runs between these dates."), ends)
        elif not entry and exit.is_number and not exit.is_whole and exit.distinct[-1] < _COARSE_BELOW:
            meaning = f"{exit.name} is in years. Risks are computed period by period, and years would be too coarse."
            yield "exit", (self._derive("months", f"12 * {exit.written}", meaning), ends)
        else:
            if entry:
                yield "entry", (entry.name, "when follow-up begins.")
            yield "exit", (exit.name, ends)

    def analyses(self) -> dict[str, Analysis]:
        if self._event is None:
            return self._without_an_event()
        has_time = "time" in self._shape or "exit" in self._shape
        outcome = (
            {"method": "cox", "event": self._event}
            if has_time
            else {"method": "logistic", "outcome": self._event}
        )
        if self._exposure is None:
            return {
                "model": Analysis(
                    "GUESS: the outcome. No column looked like an exposure.",
                    outcome | {"model": self._confounders},
                )
            }
        crude = outcome | {"model": self._exposure}
        guess = f"GUESS: the outcome is {self._event}, and the exposure is {self._exposure}. This adjusts for nothing."
        if not self._exposure_changes():
            adjusted = self._at_entry(crude, has_time)
        else:
            adjusted = self._over_time(crude) if self._guesses.time else self._on_spells(crude)
        return {"crude": Analysis(guess, crude), **(adjusted if self._guesses.covariates else {})}

    def _without_an_event(self) -> dict[str, Analysis]:
        if (measured := self._guesses.measured) is None:
            return {}
        model = " + ".join(filter(None, [self._exposure, self._confounders]))
        comment = (
            'GUESS: no column looked like an event. If one is, derive it as 0 and 1, and use method = "cox".'
        )
        return {"model": Analysis(comment, {"method": "linear", "outcome": measured.name, "model": model})}

    def _exposure_changes(self) -> bool:
        person = self._guesses.id
        exposure = self._guesses.exposure
        if person is None or exposure is None:
            return False
        return len(
            set(zip(person.values.tolist(), np.nan_to_num(exposure.values).tolist(), strict=True))
        ) > len(person.distinct)

    @property
    def _strategies(self) -> dict[str, Any]:
        rules = {"unexposed": {self._exposure: 0}, "exposed": {self._exposure: 1}}
        return {"strategies": rules, "reference": "unexposed"}

    def _at_entry(self, crude: dict[str, Any], has_time: bool) -> dict[str, Analysis]:
        weights = {"exposure": self._exposure, "model": self._confounders, "numerator": "1"}
        time = self._guesses.time
        if self._repeats_people and (start := time or self._guesses.entry):  # exposure is decided once
            weights["where"] = f"{start.written} == first({start.written})"
        baseline_hazard = f"rcs({time.written if time else 't'}, 3) + " * has_time
        model = {
            "event" if has_time else "outcome": self._event,
            "model": f"{self._exposure} + {baseline_hazard}{self._confounders}",
        }
        return {
            "weighted": Analysis(
                "A marginal structural model: inverse probability weights make the groups alike in the confounders.",
                crude | {"weights": [weights]},
            ),
            "g_formula": Analysis(
                "The g-formula for an exposure fixed at entry: the risk if everybody were exposed, and if nobody were.",
                {"method": "standardization", **model, **self._strategies},
            ),
        }

    def _on_spells(self, crude: dict[str, Any]) -> dict[str, Analysis]:
        comment = (
            "Exposure changes between a person's spells. Weights and the g-formula need one row a person and period "
            "for that: see 'From spells to periods' in the manual. This model only adjusts."
        )
        return {"adjusted": Analysis(comment, crude | {"model": f"{self._exposure} + {self._confounders}"})}

    def _over_time(self, crude: dict[str, Any]) -> dict[str, Analysis]:
        guesses = self._guesses
        assert guesses.time is not None
        time = guesses.time.written
        past = f"lag({self._exposure}) + {time}"
        fixed = [column.written for column in guesses.covariates if column not in guesses.changing]
        variables = [
            {
                "name": column.name,
                "type": _type(column),
                "model": " + ".join([f"lag({column.written})", past, *fixed]),
            }
            for column in guesses.changing
        ]
        of_exposure = f"{past} + {self._confounders}"
        variables.append({"name": str(self._exposure), "type": "binary", "model": of_exposure})
        outcomes = [{"name": self._event, "model": f"{self._exposure} + {of_exposure}"}]
        weights = {"exposure": self._exposure, "model": of_exposure, "numerator": past}
        return {
            "weighted": Analysis(
                "A marginal structural model: in each period, weights make exposure unrelated to the confounders.",
                crude | {"model": f"{self._exposure} + lag({self._exposure})", "weights": [weights]},
            ),
            "g_formula": Analysis(
                "The parametric g-formula. GUESS: within a period, these are measured in this order.",
                {"method": "gformula", "variables": variables, "outcomes": outcomes, **self._strategies},
            ),
        }

    def text(self, analyses: Mapping[str, Analysis], faults: Mapping[str, str]) -> str:
        """An analysis that has a fault is commented out, under the reason."""
        lines = [*self._data(), "", *self._terms(), "", *self._labels(), "", "[bootstrap]"]
        lines += [*_comment("For the intervals. Use 1,000 or more before you publish."), "replicates = 200"]
        for name, analysis in analyses.items():
            keys = [f"[analyses.{name}]", *(line for pair in analysis.keys.items() for line in _line(*pair))]
            if name in faults:
                keys = [
                    *_comment(f"To be mended: {faults[name]}"),
                    *(f"# {line}" for line in "\n".join(keys).split("\n")),
                ]
            lines += ["", *_comment(analysis.comment), *keys]
        return "\n".join(lines) + "\n"

    def _data(self) -> Iterator[str]:
        yield from _comment(
            "Written by `cohortq init`. Check each GUESS: it comes from a column's name or values alone."
        )
        yield from (*_line("name", self._name), "", "[data]")
        for key, value in self._source.items():
            yield from _line(key, value)
        for key, (column, meaning) in self._shape.items():
            yield from _line(key, column, meaning)
        if (exposure := self._guesses.exposure) and exposure.missing:
            reason = f"leave out the {exposure.missing:,} rows that lack the exposure."
            yield from _line("where", f"not isna({exposure.written})", reason)
        if not self._shape.keys() - {"id"}:
            yield from _comment('GUESS: there is no follow-up time. If there is, name it: exit = "COLUMN".')
        yield from ("", "[data.derive]", '# New columns, such as: obese = "bmi >= 30"')
        for name, (expression, meaning) in self._derived.items():
            yield from _line(name, expression, meaning)

    def _terms(self) -> Iterator[str]:
        formula = " + ".join(map(_term, self._guesses.covariates)) or "1"
        guess = (
            "these are merely the first complete columns. Keep the common causes of exposure and outcome. Remove "
            "whatever is a result of the outcome, or of an exposure that is fixed. "
            "rcs(x, 4) is a spline, and C(x) a category."
        )
        yield from ("[terms]", *_line(self._confounders, formula, guess))
        if incomplete := [column.name for column in self._guesses.incomplete]:
            yield from _comment(
                f"Left out, for their missing values: {', '.join(incomplete[:20])}. To use one, impute it, or set "
                "complete_cases = true in each analysis."
            )

    def _labels(self) -> Iterator[str]:
        yield from (
            "[labels]",
            '# For the report, such as: age = "Age at entry (years)", and "sex=1" = "Women"',
        )


def _term(column: Profile) -> str:
    has_few = column.is_whole and 2 < len(column.distinct) <= 5
    is_labelled = len(column.distinct) > 2 and len(column.column.value_labels) >= len(column.distinct)
    return f"C({column.written})" if has_few or is_labelled else column.written


def _type(column: Profile) -> str:
    if column.is_indicator:
        return "binary"
    return "categorical" if column.is_text or len(column.distinct) <= 5 else "normal"
