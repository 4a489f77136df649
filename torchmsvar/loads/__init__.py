"""The load profile: a Gaussian model of how full buses are at each stop, given the gap to the bus ahead."""
