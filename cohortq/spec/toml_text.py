"""A spec as TOML. Keys keep their order, which can matter: derived columns are made in it."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

_OWN_HEADING = re.compile(r"data\.(derive|jobs|wide)|analyses\.[^.]+|[^.]+")
_WIDTH = 100


def toml_text(document: Mapping[str, Any]) -> str:
    """A key whose value is None is left out."""
    return "\n".join(_table(document, ())).lstrip("\n") + "\n"


def _table(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    def has_heading(key: str) -> bool:
        place = ".".join(part.replace(".", "_") for part in (*path, key))
        return isinstance(table[key], dict) and bool(_OWN_HEADING.fullmatch(place))

    inline = [key for key, value in table.items() if value is not None and not has_heading(key)]
    if path and (inline or not table):
        yield f"\n[{'.'.join(map(toml_key, path))}]"
    for key in inline:
        yield f"{toml_key(key)} = {toml_value(table[key], may_break=True)}"
    for key in filter(has_heading, table):
        yield from _table(table[key], (*path, key))


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any, *, may_break: bool = False) -> str:
    if isinstance(value, dict):
        pairs = [f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items() if item is not None]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list):
        items = list(map(toml_value, value))
        if may_break and sum(map(len, items)) > _WIDTH:
            return "[\n" + "".join(f"  {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
