"""The pace along every path: how long each stretch takes, from a timetable, from past runs and from today's."""
