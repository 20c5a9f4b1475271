"""Inverse probability weighted Kaplan-Meier curves (Xie and Liu 2005), with the Aalen filter.

1. A person follows a strategy until the first period in which exposure differs from it: `followers`.
2. The hazard is weighted events over weighted people at risk, among the followers on rows where the outcome could
   have been observed: `steps`, `estimator`.
3. Risks and mean times follow from the hazards, and their errors from each person's influence: `table`.
"""
