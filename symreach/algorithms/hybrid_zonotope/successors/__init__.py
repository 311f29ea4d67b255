"""Sets under the steps of a compiled system.

`steps` has the identities, and `validity` their checks. The sets are lazy (`sets`, `precursors`),
so that a query can follow the stages instead of solving one large MILP: it carries convex pieces
through them (`iteration`, `planar`, `general`), or is a branch and bound (`supports`). `tubes`
shares that work between the steps of a tube, and `tightened` has the sets of `compile_for`.
"""
