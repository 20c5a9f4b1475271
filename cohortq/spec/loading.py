"""Reading a spec: the file, then overrides, then `like`."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cohortq.common.encoding import decode, read_bytes
from cohortq.common.notes import Note, warning
from cohortq.errors import InputError, located, suggest
from cohortq.spec.schema import Spec, validated

_MOST_CHARACTERS = 1_000_000
SpecSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Loaded:
    spec: Spec
    origin: str  # names the spec in messages
    folder: Path  # where data.path starts from
    notes: list[Note]


def load_spec(
    source: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    origin: str = "spec",
    *,
    none_removes: bool = False,
) -> Loaded:
    """`origin` names a dict in messages."""
    folder = Path()
    notes = list[Note]()
    if isinstance(source, Mapping):
        document = _plain(source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a spec must be a path or a dict, not a {type(source).__name__}. Check the arguments' order."
        )
    else:
        path = Path(source)
        origin = str(path)
        folder = path.parent
        with located(origin):
            document = {
                "name": path.stem if not path.stem.isdigit() else f"study-{path.stem}",
                **_read(path, notes),
            }
    with located(origin):
        if not isinstance(overrides, Mapping | None):
            raise InputError('overrides must be a dict, such as {"bootstrap.replicates": 200}.')
        for key, value in (overrides or {}).items():
            table, last = _place_of(document, key)
            if value is not None or not none_removes:
                table[last] = _plain(value)
            elif table.pop(last, None) is None:
                raise InputError(f"'{key}' is not set, so it cannot be removed. {suggest(last, table)}")
        spec = validated(Spec, document)
        analyses = {name: _resolve(name, spec.analyses, ()) for name in spec.analyses}
        return Loaded(
            spec.model_copy(update={"analyses": analyses}),
            origin,
            folder,
            [warning(f"{origin}: {note.message.partition(' If ')[0]}") for note in notes],
        )


def _plain(value: Any) -> Any:
    """A copy in TOML's own types: a caller may pass tuples, paths or NumPy's numbers."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _read(path: Path, notes: list[Note]) -> dict[str, Any]:
    text = decode(read_bytes(path), None, notes).replace("\r\n", "\n").replace("\r", "\n")
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"a spec may have {_MOST_CHARACTERS:,} characters at most. Is this the data file?")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply. Flatten them.") from None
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


def _place_of(document: dict[str, Any], dotted: str) -> tuple[dict[str, Any], str]:
    """The table that holds a dotted key, made if need be, and the key's last part."""
    try:
        nested = tomllib.loads(f"{dotted} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(f"'{dotted}' is not a dotted key, such as bootstrap.replicates.") from None
    while True:
        key, nested = next(iter(nested.items()))
        if not isinstance(nested, dict):
            return document, key
        document = document.setdefault(key, {})
        if not isinstance(document, dict):
            raise InputError(f"'{dotted}' cannot be set, because '{key}' is not a table. Set '{key}' whole.")


def _resolve(name: str, analyses: Mapping[str, dict[str, Any]], within: tuple[str, ...]) -> dict[str, Any]:
    given = dict(analyses[name])
    if (parent := given.pop("like", None)) is None:
        return given
    if not isinstance(parent, str) or parent not in analyses:
        nearest = suggest(str(parent), (other for other in analyses if other != name))
        raise InputError(f"analyses.{name}.like: there is no analysis '{parent}'. {nearest}")
    if parent in (*within, name):
        circle = " -> ".join((*within, name, parent))
        raise InputError(
            f"analyses.{name}.like: this goes in a circle ({circle}). Write one of them out in full."
        )
    inherited = _resolve(parent, analyses, (*within, name))
    for key in given.keys() & inherited.keys():
        if key == "terms" and isinstance(given[key], dict) and isinstance(inherited[key], dict):
            given[key] = {**inherited[key], **given[key]}
        elif key in ("variables", "outcomes") and _named(given[key]) and _named(inherited[key]):
            with located(f"analyses.{name}.{key}"):
                given[key] = _amend(inherited[key], given[key])
    return {**inherited, **given}


def _named(entries: Any) -> bool:
    return (
        bool(entries)
        and isinstance(entries, list)
        and all(isinstance(e, dict) and isinstance(e.get("name"), str) for e in entries)
    )


def _amend(inherited: list[dict[str, Any]], changes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An entry replaces the one of its name. A new one goes before the next entry named, or last."""
    entries = {entry["name"]: [entry] for entry in inherited}
    waiting = list[dict[str, Any]]()
    for change in changes:
        name = change["name"]
        marker = change.keys() <= {"name", "drop"}
        if name in entries:
            kept = [] if marker and change.get("drop") is True else entries[name][-1:] if marker else [change]
            entries[name] = [*waiting, *kept]
            waiting = []
        elif marker:
            raise InputError(f"there is no '{name}' to keep or drop. {suggest(name, entries)}")
        else:
            waiting.append(change)
    given = list(dict.fromkeys(change["name"] for change in changes if change["name"] in entries))
    if len(given) < len(entries) and given != [name for name in entries if name in given]:
        raise InputError(
            "these are not in the order that they are inherited in. To change the order, name them all."
        )
    return [
        entry for name in (given if len(given) == len(entries) else entries) for entry in entries[name]
    ] + waiting
