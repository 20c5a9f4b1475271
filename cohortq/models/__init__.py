"""Models that the methods share, prepared once and refitted with new weights."""
