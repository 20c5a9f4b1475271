"""An expression as it would be if a variable had another value now, while its past stayed as observed."""

from collections.abc import Mapping

from cohortq.language.checker import HISTORIES
from cohortq.language.tree import Call, Expression, Name, Number

_ZERO = Number(0)
_ONE = Number(1)
_MARK = Number(0)  # only its identity counts


def previous(x: Expression, fill: Expression = _ZERO) -> Expression:
    """x on the person's row before. Unlike lag(), it needs no periods."""
    return Call("previous", (x, fill))


def with_present(
    tree: Expression, variable: str, value: Expression, definitions: Mapping[str, Expression]
) -> Expression:
    """`definitions` are the derived columns, in order. What does not read the variable's present is unchanged."""
    replaced: dict[str, Expression] = {}
    for name, definition in definitions.items():
        if (new := _rewritten(definition, variable, value, definitions, replaced)) is not definition:
            replaced[name] = new
    return _rewritten(tree, variable, value, definitions, replaced)


def reads_present(tree: Expression, variable: str, definitions: Mapping[str, Expression]) -> bool:
    return with_present(tree, variable, _MARK, definitions) is not tree


def _rewritten(
    node: Expression,
    variable: str,
    value: Expression,
    definitions: Mapping[str, Expression],
    replaced: Mapping[str, Expression],
) -> Expression:
    """The node itself, if nothing in it changes."""
    if node in (Name(variable), definitions.get(variable)):
        return value
    if isinstance(node, Name):
        return replaced.get(node.name, node)
    if not isinstance(node, Call) or node.function == "previous":
        return node
    arguments = tuple(
        _rewritten(argument, variable, value, definitions, replaced) for argument in node.arguments
    )
    if all(new is old for new, old in zip(arguments, node.arguments, strict=True)):
        return node
    return _history(node, arguments) if node.function in HISTORIES else Call(node.function, arguments)


def _history(history: Call, arguments: tuple[Expression, ...]) -> Expression:
    """A history as its observed past joined with a new present, which is `arguments[0]`."""
    name = history.function
    x, *settings = history.arguments
    now = arguments[0]
    if name == "first":
        return Call("where", (previous(_ONE), history, now))
    if name == "at_entry":
        row = Call("row", ())
        return Call("where", (Call("==", (row, Call(name, (row,)))), now, history))
    if name == "ever":
        return Call("or", (previous(history), now))
    if name == "since":
        waited = Call("where", (previous(Call("ever", (x,))), Call("+", (previous(history), _ONE)), _ZERO))
        return Call("where", (now, _ZERO, waited))
    reaches_present = settings[0] == _ZERO
    if name == "lag":
        if reaches_present:
            return now
        return history if arguments[2] is settings[1] else Call("lag", (x, settings[0], arguments[2]))
    if not reaches_present:
        return history
    if name == "window":
        return now if settings[1] == _ZERO else Call("+", (Call("window", (x, _ONE, settings[1])), now))
    total = Call("+", (Call("cum", (x, _ONE)), now))
    return total if name == "cum" else Call("/", (total, Call("cum", (_ONE, _ZERO))))
