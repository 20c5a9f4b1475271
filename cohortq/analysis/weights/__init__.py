"""Inverse probability weights, for exposure and for censoring."""
