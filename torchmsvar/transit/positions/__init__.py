"""Vehicle positions to stop visits."""
