"""The batched Gibbs sampler. It knows neither buses nor pandas."""
