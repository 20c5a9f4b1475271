"""Rates: person-time on several time scales, standardized mortality ratios, and Poisson models (Breslow and Day 1987).

`scales` says where time is cut, `person_time` cuts it, and `reference` looks up the expected rates. `totals` gives
each group's events and SMR, and `model` the regression.
"""
