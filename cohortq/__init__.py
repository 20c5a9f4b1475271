"""Causal survival analysis of cohort studies. Only the names in `__all__` are public."""

from cohortq.errors import CohortqError, CohortqInformation, CohortqWarning, EstimationError, InputError
from cohortq.study.in_process import analyze
from cohortq.version import __version__

__all__ = [
    "CohortqError",
    "CohortqInformation",
    "CohortqWarning",
    "EstimationError",
    "InputError",
    "__version__",
    "analyze",
]
