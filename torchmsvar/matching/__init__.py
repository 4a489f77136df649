"""From vehicle positions to the runs of the timetable's trips."""
