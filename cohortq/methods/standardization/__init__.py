"""Standardization: one model of the outcome, whose predictions under each strategy are averaged over everybody."""
