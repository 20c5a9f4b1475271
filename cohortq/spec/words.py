"""The words of a spec that could name a column, found without compiling it."""

import re
from collections.abc import Iterator
from typing import Any

from cohortq.spec.schema import Spec

_WORD = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|([^\W\d][\w.]*+)(?!\s*\()""")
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
    within = {quoted or bare for text in texts for quoted, bare in _WORD.findall(text)}
    return (texts | within) - {""}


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
