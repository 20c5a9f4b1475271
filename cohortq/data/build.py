"""The second half of the data's way, which every worker takes: from the stored table to a checked cohort."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from cohortq.data.arrange import arranged, number_people, sample_values
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.columns import scope_of
from cohortq.data.derive import build_layout
from cohortq.data.design import check_design
from cohortq.data.imputations import copies_in
from cohortq.data.shape import check_shape
from cohortq.data.split import Pieces, before_split
from cohortq.errors import located
from cohortq.readers.table import Table
from cohortq.spec.schema import Data
from cohortq.spec.words import EXACT_TIMES


def build_cohorts(table: Table, data: Data, endings: Collection[str]) -> list[Cohort]:
    """One cohort, or one for each imputed copy. `endings` are the columns that say how follow-up ended.

    Derive, arrange, check. The checks come last because they compare each row with the one before.
    """
    has_exact_times = data.builds_periods and data.exit and all(name in table.columns for name in EXACT_TIMES)
    job_rates = (
        () if data.jobs is None else (*data.jobs.rates, *(data.jobs.matrix.rates if data.jobs.matrix else ()))
    )
    data = data.as_stored()
    scope = scope_of(table)
    scope.sample = partial(sample_values, table, scope)
    with located("data.id"):
        person = number_people(table, data.id)
    with located("data.imputation"):
        copies = copies_in(table, scope, data, person)
    layout = replace(
        build_layout(data, scope), exact_times=EXACT_TIMES if has_exact_times else (), job_rates=job_rates
    )
    cohorts = []
    for copy in copies:
        cohort = arranged(table, before_split(layout), data.id, copy.person, copy.rows)
        check_shape(cohort, data)
        cohorts.append(as_designed(cohort, layout, endings))
    return cohorts


def as_designed(cohort: Cohort, layout: Layout, endings: Collection[str]) -> Cohort:
    """With its spells split, and its sampling weights and clusters checked."""
    if layout.split:
        cohort = Pieces(cohort, layout, endings)
    check_design(cohort)
    return cohort


def build_cohort(table: Table, data: Data) -> Cohort:
    """For data with no `imputation` and no `split`."""
    (cohort,) = build_cohorts(table, data, ())
    return cohort
