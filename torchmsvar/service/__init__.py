"""The live service for a whole network: it stores and acknowledges rows, forecasts routes, and publishes a snapshot."""
