"""New data under a posterior's draws: their regimes, their density, and samples of what is unknown."""
