"""The state of a network's day: its trips, their vehicles, and where each bus was last seen. It knows no MCMC."""
