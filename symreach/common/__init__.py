"""Types, errors and small helpers that every package may use."""
