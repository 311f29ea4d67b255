"""Heuristics: branching, falsification and workers. They propose, and never prove."""
