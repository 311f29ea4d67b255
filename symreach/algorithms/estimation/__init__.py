"""Which states fit some measurements: `estimate` and `observer`.

An estimate is a union of zonotopes whose factors are cut by half-spaces. `filter` sets the problem
up, `loop` takes its steps, and `estimate` has one update and one prediction. Those rest on the
linear models of `linearising`, and merge pieces into the polytopes that `templates` proposes.
`outliers` keeps one estimate for each number of readings that were dropped.

References
----------
Scott, Raimondo, Marseglia and Braatz, "Constrained zonotopes: a new tool for set-based estimation
and fault detection", 2016.
"""
