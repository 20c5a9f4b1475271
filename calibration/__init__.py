"""Every method, with every option that changes its estimand or its error, on every shape of data.

`worlds` are generators with known truths, `variants` are the analyses, and a cell is one variant on one shape,
with or without an effect. `judging` runs a cell as a simulation study. See docs/validation.md.
"""
