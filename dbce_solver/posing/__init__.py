"""From what a user asks to the problem that the solvers read."""
