"""Follows trajectories through the steps, and decides whether a proof shows its claim."""
