"""Showing a value's label in place of its number."""

import re
from collections.abc import Mapping

import pandas as pd

from cohortq.errors import shown

ValueLabels = Mapping[str, Mapping[str, float]]  # by column, and by label


def with_labels(rows: pd.DataFrame, labels: ValueLabels) -> pd.DataFrame:
    """education[2] becomes education[2: High school], and sex=1 becomes sex=1: Female."""
    texts = {
        (name, shown(value)): label for name, by_label in labels.items() for label, value in by_label.items()
    }
    if not texts:
        return rows
    names = "|".join(map(re.escape, labels))
    level = re.compile(rf"(?<![\w.])({names})(\[|=)([-\d.]+)(?=[],)]|$)")

    def labelled(match: re.Match[str]) -> str:
        label = texts.get((match[1], match[3]))
        return match[0] if label is None else f"{match[0]}: {label}"

    keys = [key for key in ("strategy", "outcome", "term", "model") if key in rows]
    return rows.assign(**{key: rows[key].map(lambda text: level.sub(labelled, text)) for key in keys})
