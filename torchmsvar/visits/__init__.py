"""From parsed rows of stop visits to `Visits`."""
