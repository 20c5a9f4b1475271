"""Showing labels in place of the names of columns and the numbers of their values."""

import re
from collections.abc import Mapping

import pandas as pd

from cohortq.errors import shown

ValueLabels = Mapping[str, Mapping[str, float]]  # by column, and by label
_SEPARATOR = re.compile(r"(:(?![^\[]*\])|, | vs )")
_LEVEL = re.compile(r"([^\[=]+)(?:\[(.+)\]|=(.+))")
_BAND = re.compile(r"([^\[=]+)(\[.+\))")


class Labels:
    def __init__(self, given: Mapping[str, str], of_values: ValueLabels) -> None:
        """`given` has columns, and levels written as "sex=1". It wins over the file's labels `of_values`."""
        self._labels = {
            f"{name}={shown(value)}": label
            for name, labels in of_values.items()
            for label, value in labels.items()
        } | {re.sub(r"\s*=\s*", "=", key): label for key, label in given.items()}

    def variable(self, name: str) -> str:
        return self._labels.get(name, name)

    def level(self, name: str, level: str) -> str:
        return self._labels.get(f"{name}={level}", level)

    def indicator(self, name: str) -> str:
        """What it means that a column of 0 and 1 is 1."""
        level = self._labels.get(f"{name}=1")
        return self.variable(name) + (f": {level}" if level else "")

    def key(self, text: str) -> str:
        """education[2] becomes Education: High school, and sex=1 becomes Sex: Female. Others stay as they are."""
        return "".join(map(self._part, _SEPARATOR.split(text)))

    def _part(self, text: str) -> str:
        if band := _BAND.fullmatch(text):
            return f"{self.variable(band[1])} {band[2]}" if band[1] in self._labels else text
        if (level := _LEVEL.fullmatch(text)) is None:
            return self.indicator(text)
        name = level[1]
        value = level[2] or level[3]
        if name not in self._labels and f"{name}={value}" not in self._labels:
            return text
        return f"{self.variable(name)}: {self.level(name, value)}"

    def applied(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Two keys that would get one label keep their own text, or their rows would be drawn as one."""
        changed = {}
        for column in {"strategy", "outcome", "term"} & set(rows.columns):
            labelled = {text: self._of(column, text) for text in rows[column].unique()}
            uses = list(labelled.values())
            changed[column] = rows[column].map(
                {text: label if uses.count(label) == 1 else text for text, label in labelled.items()}
            )
        return rows.assign(**changed)

    def _of(self, column: str, text: str) -> str:
        if column == "outcome":
            return self.variable(text)
        is_kept = text.startswith("psi=") or (column == "strategy" and "=" not in text)
        return text if is_kept else self.key(text)
