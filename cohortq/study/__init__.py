"""A spec with its data, and how it runs. Nothing is imported here, so that `import cohortq` stays quick."""
