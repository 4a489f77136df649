"""The files that hold models, posteriors and checkpoints, and the migration of earlier formats."""
