"""Regions of trajectories and their proven bounds. Nothing here reads a score or a goal.

`regions`, `partition` and `tree` hold them. `bounding` finds the bounds of a batch: by a `sweep`
forwards, and then where it is asked to, `backward` and under a `cutoff`. A `funnel` ends a sweep
early. A `stepwise` sweep narrows the arguments of kinks as it goes, with optimised `slopes`.
"""
