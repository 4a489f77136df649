"""Any file to typed columns, and back."""
