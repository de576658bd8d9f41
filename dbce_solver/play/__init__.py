"""Playing a joint policy, and keeping the trajectories."""
