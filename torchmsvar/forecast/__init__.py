"""Forecasting: from `Trips` and prepared models to a `Forecast`."""
