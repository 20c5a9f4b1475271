"""What `ice`, `ltmle` and `sdr` share: regressions that go back through time, from the outcome to period 0.

`steps` lays the rows out by period, `regimes` says what each strategy sets, and `propensities` how likely that was.
A `Fitting` fits the models on one set of people, and `estimator` turns each person's values into results.
"""
