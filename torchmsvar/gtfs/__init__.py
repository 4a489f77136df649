"""The GTFS timetable and the GTFS-realtime messages."""
