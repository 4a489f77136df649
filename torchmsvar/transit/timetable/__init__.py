"""A GTFS timetable: its tables, its patterns of stops and their paths, and the departures of each day."""
