"""What every computation runs on: the clock, native calls, the LP solver, and other processes."""
