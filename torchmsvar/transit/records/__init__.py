"""Each transit format, in and out."""
