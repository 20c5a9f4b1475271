"""A file as a study sees it."""

import numpy as np

from cohortq.language.calendar import written_date
from cohortq.readers.files import read_file
from cohortq.readers.typing import typed
from cohortq.spec.schema import Source
from cohortq.study.preparation import stored_data


def columns_of(path, **options):
    options = Source(**options)
    return typed(read_file(path, options, []), options, [], id="id").columns


def days_of(column):
    """A column of dates, as text."""
    assert column.kind == "date"
    return [None if np.isnan(date) else written_date(date) for date in column.values]


def seen(path, derive=None, **data):
    """The rows with their derived columns, and the notes as one text."""
    data = {"path": str(path), "derive": derive or {}, **data}
    analysis = {"method": "cox", "event": "died", "model": "x"}
    frame, notes = stored_data({"data": data, "analyses": {"a": analysis}}, None)
    return frame, "\n".join(map(str, notes))


def saved(folder, text, name="data.csv"):
    (folder / name).write_text(text)
    return folder / name
