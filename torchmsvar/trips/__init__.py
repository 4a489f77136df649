"""From `Visits` and matched runs to `Trips`, laid out on a route's stops."""
