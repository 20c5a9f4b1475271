"""What a paper says of an analysis's people before it gives an estimate."""
