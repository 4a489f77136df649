"""A folder of models, one for each route and direction."""
