"""Expressions and formulas. Text is parsed to a checked tree and is never run as Python."""
