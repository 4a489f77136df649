"""Running chains to the end."""
