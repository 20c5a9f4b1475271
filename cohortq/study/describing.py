"""The description of a study of a cohort, for its report."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cohortq.analysis.contract import Method
from cohortq.analysis.describing.analysis import FollowsRows, Roles, describe_analysis
from cohortq.analysis.describing.flow import left_out, size_of
from cohortq.common.arrays import Ints
from cohortq.data.cohort import Cohort
from cohortq.data.split import Pieces
from cohortq.readers.table import Table
from cohortq.results.description import Description
from cohortq.spec.schema import Spec
from cohortq.spec.words import endings, exposures_of, formulas_of, words_in


def describe_study(
    spec: Spec, table: Table, copies: Sequence[Cohort], methods: Mapping[str, Method]
) -> Description:
    """`methods` are those of the analyses that gave an estimate."""
    cohort = copies[0]
    whole = cohort.spells if isinstance(cohort, Pieces) else cohort
    every_row = np.arange(whole.size)
    used = [name for name in table.columns if name in cohort.scope.used]
    events = [name for name in dict.fromkeys(endings(spec.analyses)) if name in cohort.scope.used]
    size = size_of(cohort, cohort.at_risk)
    size["events"] = {name: int(np.count_nonzero(cohort[name][cohort.at_risk] == 1)) for name in events}
    return Description(
        stored=size_of(whole, every_row) | {"person_time": None},
        left_out=left_out(whole, every_row, _remaining(whole)),
        cohort=size,
        copies=len(copies),
        labels={name: label for name in used if (label := _label(table, name))},
        analyses={
            name: describe_analysis(
                method.sampler, method.reference, _roles(spec, name, method.sampler.cohort)
            )
            for name, method in methods.items()
            if isinstance(method, FollowsRows)
        },
    )


def _label(table: Table, name: str) -> str:
    column = table.columns[name]
    return f"{column.label or name} ({column.unit})" if column.unit else column.label


def _remaining(cohort: Cohort) -> Iterator[tuple[str, Ints]]:
    rows = np.arange(cohort.size)
    for key, tree in cohort.layout.conditions.items():
        rows = rows[cohort.holds(tree, rows, key)]
        yield key, rows


def _roles(spec: Spec, name: str, cohort: Cohort) -> Roles:
    """The covariates are the columns that its formulas name."""
    keys = spec.analyses[name]
    formulas = formulas_of(keys, spec.terms)
    columns = cohort.scope.used & cohort.scope.columns.keys()
    named = dict.fromkeys(word for formula in formulas for word in words_in(formula) if word in columns)
    exposure = next((word for word in exposures_of(keys, spec.terms) if word in columns), None)
    not_covariates = {exposure, keys.get("outcome"), *endings(keys)}
    categories = re.findall(r"\bC\(\s*`?([^`,()]+?)`?\s*[,)]", " ".join(formulas))
    return Roles(exposure, [word for word in named if word not in not_covariates], categories)
