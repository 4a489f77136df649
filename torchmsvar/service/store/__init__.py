"""All that the service keeps: every row that it has taken, and each edition of the timetable."""
