"""The cohortq service: its Python client and its command line. Only the names in `__all__` are public."""

from cohortq.errors import ServiceError, StudyFailed
from cohortq_service.client import Client

__all__ = ["Client", "ServiceError", "StudyFailed"]
