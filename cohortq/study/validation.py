"""Finding all that is wrong with a study at once."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cohortq.errors import InputError, Problems
from cohortq.spec.loading import SpecSource, load_spec
from cohortq.study.preparation import Study, load_data, planned


def validate(source: SpecSource, overrides: Mapping[str, Any] | None, data: pd.DataFrame | None) -> Study:
    """As `prepare_study`, but a mistake in one analysis does not hide those in the others."""
    loaded = load_spec(source, overrides)
    spec, table, notes = load_data(loaded, data)
    try:
        return planned(loaded.origin, spec, table, notes)
    except InputError as error:
        if spec.simulation is not None:
            raise
        problems = Problems([str(error)])
    for name, keys in spec.analyses.items():
        try:
            planned(loaded.origin, spec.model_copy(update={"analyses": {name: keys}}), table, notes)
        except InputError as error:
            problems.add(str(error))
    raise problems.error()
