"""Strategies: rules that set variables."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator

from cohortq.errors import InputError, located, suggest
from cohortq.language.checker import YES_NO, check
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import Expression, Number, Text
from cohortq.spec.schema import Label

NATURAL = "natural"
Rules = dict[str, Expression]  # checked, in the order in which they act


def _rule(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError('must be a number or an expression. For a cap, write "min(x, 24)".')
    if not isinstance(value, int | float | str) or value != value or value in (float("inf"), float("-inf")):
        raise ValueError(f"must be a number or an expression, not {value!r}.")
    return value


Strategies = dict[Label, dict[str, Annotated[Any, AfterValidator(_rule)]]]


def compile_strategies(strategies: Strategies, reference: str, scope: Scope) -> dict[str, Rules]:
    """`natural`, which sets nothing, comes first."""
    compiled: dict[str, Rules] = {NATURAL: {}}
    for name, rules in strategies.items():
        if name == NATURAL and rules:
            raise InputError(f"strategies.{NATURAL}: this name means no intervention. Choose another.")
        compiled[name] = _compile_rules(name, rules, scope)
    if reference not in compiled:
        raise InputError(f"reference: there is no strategy '{reference}'. {suggest(reference, compiled)}")
    return compiled


def _compile_rules(name: str, rules: Mapping[str, float | str], scope: Scope) -> Rules:
    compiled = {}
    for variable, rule in rules.items():
        with located(f"strategies.{name}.{variable}"):
            levels = scope.labels(variable)
            tree, labels = check(_parse_rule(rule, levels, scope), scope)
            if (levels is None) != (labels is None):
                kind = "a number" if levels is None else f"one of its levels, such as '{min(levels)}'"
                raise InputError(f"'{variable}' must be set to {kind}.")
            if levels is not None and labels is not None and (strange := sorted(labels - levels)):
                raise InputError(
                    f"'{variable}' is never '{strange[0]}'. {suggest(strange[0], sorted(levels))}"
                )
            compiled[variable] = tree
    return compiled


def _parse_rule(rule: float | str, levels: frozenset[str] | None, scope: Scope) -> Expression:
    """A level of a text variable needs no quotes of its own."""
    if not isinstance(rule, str):
        return Number(float(rule))
    if rule not in scope.columns:
        if levels is not None and (rule in levels or rule.isidentifier()):
            return Text(rule)
        if levels is None and (word := rule.strip("'\"").casefold()) in YES_NO:
            return Number(YES_NO[word])
    return parse(rule)
