"""Backtesting on held-out days, and scoring the forecasts beside baselines and the agency's own predictions."""
