"""The input, checked and packed."""
