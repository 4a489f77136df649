"""A whole network, live: rows are stored and acknowledged, then routes are updated and a snapshot is published."""
