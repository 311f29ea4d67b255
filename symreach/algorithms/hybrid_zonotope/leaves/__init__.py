"""Splits a program into linear parts and leaves of one or two arguments."""
