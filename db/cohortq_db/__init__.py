"""Storage: the schema, the chunk ledger, data sets and results. Nothing here is public but the SQL views."""
