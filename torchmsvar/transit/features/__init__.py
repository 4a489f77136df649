"""Runs to scores and covariates."""
