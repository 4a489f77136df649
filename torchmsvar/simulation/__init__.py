"""Simulated routes and a simulated town, with their feeds."""
