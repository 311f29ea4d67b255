"""Enclosures of real numbers. Each rule holds for every real value within its operands.

Arrays have an axis for the *pieces*: sets of trajectories that are followed side by side, and never
affect one another.
"""
