"""A first spec for a data file, for `cohortq init`."""
