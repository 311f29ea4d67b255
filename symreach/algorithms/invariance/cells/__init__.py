"""A box cut into cells, and what is proven of each.

A *cell trajectory* is a cell, under one choice of the signals, carried through the steps as a set.
"""
