"""Stored draws, and their diagnostics."""
