"""Strategies: rules that set variables."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import AfterValidator

from cohortq.errors import InputError, located, suggest
from cohortq.language.checker import as_number, check, condition, number, number_labelled
from cohortq.language.parser import parse
from cohortq.language.scope import PLAIN, Scope, Traits
from cohortq.language.tree import Expression, Number, Text
from cohortq.spec.schema import Label, Section, validated

NATURAL = "natural"


def _setting(value: Any) -> Any:
    if not isinstance(value, str) and not (isinstance(value, int | float) and math.isfinite(value)):
        raise ValueError(f"must be a number or an expression, not {value!r}.")
    return value


Setting = Annotated[Any, AfterValidator(_setting)]
Strategies = dict[
    Label, dict[str, Annotated[Any, AfterValidator(lambda v: v if isinstance(v, dict) else _setting(v))]]
]


class LimitOptions(Section):
    limit: Setting
    when: str | None = None


@dataclass(frozen=True)
class Limit:
    """A value above the limit is drawn again, from its model truncated there."""

    limit: Expression
    when: Expression | None


Rules = dict[str, Expression | Limit]  # checked


def rule_trees(rule: Expression | Limit) -> list[Expression]:
    return [*filter(None, (rule.limit, rule.when))] if isinstance(rule, Limit) else [rule]


def compile_strategies(
    strategies: Strategies, reference: str, scope: Scope, *, simulated: bool
) -> dict[str, Rules]:
    """`natural`, which sets nothing, comes first. Only a simulation can have limits and random rules."""
    compiled: dict[str, Rules] = {NATURAL: {}}
    scope = replace(scope, random=simulated)
    for name, rules in strategies.items():
        if name == NATURAL and rules:
            raise InputError(f"strategies.{NATURAL}: this name means no intervention. Choose another.")
        compiled[name] = {}
        for variable, rule in rules.items():
            with located(f"strategies.{name}.{variable}"):
                if isinstance(rule, dict) and not simulated:
                    raise InputError('must be a number or an expression. For a cap, write "min(x, 24)".')
                compiled_rule = (
                    _limit(variable, rule, scope)
                    if isinstance(rule, dict)
                    else compile_setting(variable, rule, scope)
                )
                compiled[name][variable] = compiled_rule
    if reference not in compiled:
        raise InputError(f"reference: there is no strategy '{reference}'. {suggest(reference, compiled)}")
    return compiled


def _limit(variable: str, rule: dict[str, Any], scope: Scope) -> Limit:
    scope.require_number(variable)
    options = validated(LimitOptions, rule)
    return Limit(number(_parse(options.limit, None, scope), scope), condition(options.when, scope))


def compile_setting(variable: str, setting: float | str, scope: Scope) -> Expression:
    """A value for a variable, which must be of its kind."""
    levels = scope.labels(variable)
    node = _parse(setting, levels, scope, scope.traits_of(variable))
    checked = check(node, scope)
    tree, labels, _ = as_number(node, checked) if levels is None and checked.traits.number else checked
    if (levels is None) != (labels is None):
        kind = "a number" if levels is None else f"one of its levels, such as '{min(levels)}'"
        raise InputError(f"'{variable}' must be set to {kind}.")
    if levels is not None and labels is not None and (strange := sorted(labels - levels)):
        raise InputError(f"'{variable}' is never '{strange[0]}'. {suggest(strange[0], sorted(levels))}")
    return tree


def _parse(
    setting: float | str, levels: frozenset[str] | None, scope: Scope, traits: Traits = PLAIN
) -> Expression:
    """A level of a text variable, or a value label, needs no quotes of its own."""
    if not isinstance(setting, str):
        return Number(float(setting))
    if levels is not None and setting in levels:
        return Text(setting)
    if setting not in scope.columns:
        if levels is not None and setting.isidentifier():
            return Text(setting)
        if levels is None and (value := number_labelled(setting.strip("'\""), traits)) is not None:
            return Number(value)
    return parse(setting)
