"""Fitting, storing and calling the model of a route, and the models of a network."""
