"""What is fixed before sampling."""
