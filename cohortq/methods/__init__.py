"""The methods, by the name that a spec gives them."""

from cohortq.methods.base import Method
from cohortq.methods.cox import Cox
from cohortq.methods.gformula.method import GFormula
from cohortq.methods.standardization import Standardization

METHODS: dict[str, type[Method]] = {"cox": Cox, "gformula": GFormula, "standardization": Standardization}
