"""From a route's runs to the scores and covariates that the sampler models."""
