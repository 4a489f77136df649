"""The moves, and nothing else."""
