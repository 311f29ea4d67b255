"""Successor identities, tubes, refinement and verdicts."""
