"""The ways to look for a better policy than the best so far: a file for each, and the `table` of when each applies."""
