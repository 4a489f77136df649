"""What every layer shares: errors, settings, limits, the count of faults, and ragged arrays."""
