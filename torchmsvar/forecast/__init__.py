"""From `Trips` and prepared models to a `Forecast`."""
