"""The words of a spec that could name a column, found without compiling it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from cohortq.spec.schema import Spec

_WORD = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|([^\W\d][\w.]*+)(?!\s*\()""")
_FORMULAS = ("model", "numerator", "zero_model", "candidates", "modifiers")
EXACT_TIMES = ("followed_from", "followed_to")  # the part of a built period in which a person was followed


def words_of(spec: Spec) -> set[str]:
    """Every column that a built-in method or generator can read is among them."""
    parts = [
        spec.data.model_dump(),
        spec.data.as_stored().at_risk,
        spec.bootstrap.strata,
        spec.terms,
        spec.analyses,
    ]
    parts.append(spec.simulation.optional() if spec.simulation else None)
    parts.append(list(EXACT_TIMES) if needs_exact_times(spec) else None)
    texts = set(_texts(parts))
    within = {word for text in texts for word in words_in(text)}
    return (texts | within) - {""}


def words_in(text: str) -> list[str]:
    """In their order, without the names of functions."""
    return [quoted or bare for quoted, bare in _WORD.findall(text) if quoted or bare]


def written_out(formula: str, terms: Mapping[str, str], within: tuple[str, ...] = ()) -> str:
    """With each name of [terms] replaced by what it stands for."""

    def replacement(word: re.Match[str]) -> str:
        name = word[1] or word[2]
        if name not in terms or name in within:
            return word[0]
        inner = written_out(terms[name], terms, (*within, name))
        before = formula[: word.start()].rstrip()
        after = formula[word.end() :].lstrip()
        is_added = before[-1:] in ("", "+") and after[:1] in ("", "+")
        return inner if is_added else f"({inner})"

    return " ".join(_WORD.sub(replacement, formula).split())


def formulas_of(analysis: Mapping[str, Any], terms: Mapping[str, str]) -> list[str]:
    """Written out. That of the outcome comes first, if the analysis has one."""

    def within(value: Any, key: str = "") -> Iterator[str]:
        if isinstance(value, str) and key in _FORMULAS:
            yield value
        elif isinstance(value, list):
            for item in value:
                yield from within(item, key)
        elif isinstance(value, dict) and key not in ("terms", "strategies", "table", "scales"):
            for inner in sorted(value, key=lambda inner: inner != "model"):
                yield from within(value[inner], inner)

    return [
        written_out(formula, {**terms, **analysis.get("terms", {})}) for formula in within(dict(analysis))
    ]


def exposures_of(analysis: Mapping[str, Any], terms: Mapping[str, str]) -> Iterator[str]:
    """The words that may name its exposure, the likeliest first."""
    if isinstance(exposure := analysis.get("exposure"), dict):
        yield exposure["name"]
    yield from filter(None, [analysis.get("treatment")])
    for rules in analysis.get("strategies", {}).values():
        yield from rules
    yield from (entry["exposure"] for entry in analysis.get("weights", ()) if entry.get("exposure"))
    if analysis["method"] == "weighted_km":
        yield from _texts(analysis.get("by"))
    yield from words_in(analysis.get("excess") or "")
    if analysis.get("model"):
        yield from words_in(formulas_of(analysis, terms)[0])[:1]


def needs_exact_times(spec: Spec) -> bool:
    """Whether periods are built for an analysis that counts person-time, to which a part period is not a whole one."""
    counts_time = any(given.get("method") == "rates" for given in spec.analyses.values())
    return counts_time and spec.data.builds_periods and spec.data.exit is not None


def _texts(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict) and _is_table(key, value):
        yield from value  # the columns that reference rates are matched on
    elif isinstance(value, dict):
        for inner, item in value.items():
            if (key == "strategies" or inner == "if_ended") and isinstance(item, dict):
                yield from item  # the variables that it sets, or the ways of ending
            yield from _texts(item, inner)


def endings(value: Any, key: str = "") -> Iterator[str]:
    """The columns that the analyses name as events, competing causes or censoring."""
    if isinstance(value, dict):
        is_measured = key == "outcomes" and "at" in value
        if key == "if_ended" and "method" not in value:
            yield from value
        for inner, item in () if is_measured or _is_table(key, value) else value.items():
            yield from endings(item, key if inner == "name" else inner)
    elif isinstance(value, list):
        for item in value:
            yield from endings(item, key)
    elif isinstance(value, str) and key in ("event", "outcomes", "competing", "censoring"):
        yield value


def _is_table(key: str, value: dict[str, Any]) -> bool:
    """Of reference rates, and not an analysis that happens to have that name."""
    return key == "table" and all(isinstance(column, list) for column in value.values())
