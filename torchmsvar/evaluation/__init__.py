"""Replaying held-out days, and scoring the forecasts beside a baseline."""
