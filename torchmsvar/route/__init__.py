"""The fitted route model: fitting, forecasting, live updates and its file."""
