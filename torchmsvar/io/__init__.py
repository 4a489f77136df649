"""Tables in and out: files, cells, dates, and the one reader of columns."""
