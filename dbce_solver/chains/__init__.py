"""Markov chains and MDPs: how play moves, its linear systems, its long run, and the best play of one planner."""
