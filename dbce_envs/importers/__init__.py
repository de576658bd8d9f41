"""Everything that makes a game of something else."""
