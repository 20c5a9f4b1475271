"""The second half of the data's way, which every worker takes: from the stored table to a checked cohort."""

from functools import partial

from cohortq.data.arrange import arranged, number_people, sample_values
from cohortq.data.cohort import Cohort
from cohortq.data.columns import scope_of
from cohortq.data.derive import build_layout
from cohortq.data.shape import check_shape
from cohortq.errors import located
from cohortq.readers.table import Table
from cohortq.spec.schema import Data


def build_cohort(table: Table, data: Data) -> Cohort:
    """Derive, arrange, check. The checks come last because they compare each row with the one before."""
    data = data.as_stored()
    scope = scope_of(table)
    scope.sample = partial(sample_values, table, scope)
    with located("data.id"):
        person = number_people(table, data.id)
    layout = build_layout(data, scope)
    cohort = arranged(table, layout, data.id, person)
    check_shape(cohort, data)
    return cohort
