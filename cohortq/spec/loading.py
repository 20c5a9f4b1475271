"""Reading a spec: the file, then overrides, then `like`."""

import copy
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cohortq.encoding import decode, read_bytes
from cohortq.errors import InputError, located, suggest
from cohortq.spec.schema import Spec, validated

SpecSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Loaded:
    spec: Spec
    origin: str  # names the spec in messages
    folder: Path  # where data.path starts from


def load_spec(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> Loaded:
    origin, folder = "spec", Path()
    if isinstance(source, Mapping):
        document = copy.deepcopy(dict(source))
    else:
        path = Path(source)
        origin, folder = str(path), path.parent
        with located(origin):
            document = {"name": path.stem if not path.stem.isdigit() else f"study-{path.stem}", **_read(path)}
    with located(origin):
        for key, value in (overrides or {}).items():
            _set(document, key, value)
        spec = validated(Spec, document)
        analyses = {name: _resolve(name, spec.analyses, ()) for name in spec.analyses}
        return Loaded(spec.model_copy(update={"analyses": analyses}), origin, folder)


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path with forward slashes." if "\\" in text else ""
        hint += " Use straight quotation marks." if "\u201c" in text else ""
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE. A value that is not TOML is taken as text, since shells strip quotes."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in bootstrap.replicates=200.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value


def _set(document: dict[str, Any], dotted: str, value: Any) -> None:
    try:
        nested = tomllib.loads(f"{dotted} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(f"'{dotted}' is not a dotted key, such as bootstrap.replicates.") from None
    while True:
        key, nested = next(iter(nested.items()))
        if not isinstance(nested, dict):
            document[key] = value
            return
        document = document.setdefault(key, {})
        if not isinstance(document, dict):
            raise InputError(f"'{dotted}' cannot be set, because '{key}' is not a table. Set '{key}' whole.")


def _resolve(name: str, analyses: Mapping[str, dict[str, Any]], within: tuple[str, ...]) -> dict[str, Any]:
    own = dict(analyses[name])
    if (parent := own.pop("like", None)) is None:
        return own
    if not isinstance(parent, str) or parent not in analyses:
        nearest = suggest(str(parent), (other for other in analyses if other != name))
        raise InputError(f"analyses.{name}.like: there is no analysis '{parent}'. {nearest}")
    if parent in (*within, name):
        circle = " -> ".join((*within, name, parent))
        raise InputError(
            f"analyses.{name}.like: this goes in a circle ({circle}). Write one of them out in full."
        )
    return {**_resolve(parent, analyses, (*within, name)), **own}
