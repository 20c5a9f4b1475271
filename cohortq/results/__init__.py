"""The result table's vocabulary, batches of replicates, intervals and summaries."""
