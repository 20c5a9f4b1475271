"""Causal survival analysis of cohort studies. Only the names in `__all__` are public."""

from cohortq.errors import CohortqError, CohortqWarning, EstimationError, InputError
from cohortq.notebook import analyze
from cohortq.version import __version__

__all__ = ["CohortqError", "CohortqWarning", "EstimationError", "InputError", "__version__", "analyze"]
