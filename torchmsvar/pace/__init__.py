"""The pace: a simple model of travel time along each path, from the timetable, past runs and today's runs."""
