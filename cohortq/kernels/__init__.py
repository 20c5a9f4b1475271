"""Numeric loops, compiled by numba. Arrays in, arrays out."""
