"""Conditioning a switching vector autoregression on partly seen steps. It knows neither buses nor pandas."""
