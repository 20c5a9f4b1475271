"""Data as they would be under a strategy, and doubts about one."""
