"""From what is seen of a route to samples of the rest."""
