"""Stop visits to one line's runs."""
