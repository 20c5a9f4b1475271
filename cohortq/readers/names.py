"""Matching a file's column names to the words of a spec."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from cohortq.common.notes import Note, information
from cohortq.readers.raw import RawTable


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name).casefold()


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def column_names(raw: RawTable, words: Collection[str], notes: list[Note]) -> list[str]:
    """A column takes the spec's spelling if that differs only in case or spaces, and nothing else could be meant."""
    spellings: dict[str, set[str]] = {}
    for word in words:
        spellings.setdefault(_folded(word), set()).add(word)
    names = _chosen([[_tidy(name) for name in row] for row in (raw.names, *raw.other_names)], spellings)
    alike = Counter(map(_folded, names))
    changed = {}
    for name in names:
        spelt = spellings.get(_folded(name), set())
        if len(spelt) == 1 and name not in spelt and alike[_folded(name)] == 1:
            changed[name] = min(spelt)
    if changed:
        pairs = ", ".join(f"'{name}' as '{word}'" for name, word in changed.items())
        notes.append(information(f"columns were matched without regard to case or spaces: {pairs}."))
    return [changed.get(name, name) for name in names]


def _chosen(rows: list[list[str]], spellings: Collection[str]) -> list[str]:
    """Of several rows of names: that with most of the spec's words, or else the fullest. The others fill its gaps."""
    ranked = sorted(
        rows, key=lambda row: (-len({_folded(name) for name in row} & set(spellings)), -len({*row} - {""}))
    )
    return [next(filter(None, candidates), "") for candidates in zip(*ranked, strict=True)]
