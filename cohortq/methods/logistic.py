"""Logistic regression: logit P(outcome = 1) = x'b. With `weights` it is a marginal structural model."""

from cohortq.analysis.outcome_regression import OutcomeRegression


class Logistic(OutcomeRegression):
    family = "logistic"
    quantities = ("log_or", "or")
