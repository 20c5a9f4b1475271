"""Log-link regression with the sandwich error, which gives risk ratios for a binary outcome (Zou 2004)."""

from typing import Any, ClassVar

from cohortq.analysis.outcome_regression import OutcomeModelOptions, OutcomeRegression


class Poisson(OutcomeRegression):
    Options: ClassVar[Any] = OutcomeModelOptions
    family = "poisson"
    quantities = ("log_rr", "rr")
    always_robust = "a binary outcome"
    missing_censors = True
