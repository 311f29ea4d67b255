"""The reached set as convex pieces that are cut at the guards, mapped, and merged at each step.

Splitting the initial set cannot help once signals or jumps have made trajectories forget it. Here
the cuts are made anew at every step, and pieces in the same mode that lie together become one, so
the work grows only in proportion to the steps.

`sweep` is the loop, over the `pieces` of one step. It proves its bounds whatever its `Resolution`,
which holds the options, and whatever `grouping` and `hulls` propose. `reshaping` does the
geometry, and `followers` keeps the states that are no axes of the pieces.

References
----------
Frehse and others, "SpaceEx: scalable verification of hybrid systems", 2011, for clustering.
"""
