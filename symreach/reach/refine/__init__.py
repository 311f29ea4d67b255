"""Reachability with nothing to tune: branch and bound over initial states, signals and jumps."""
