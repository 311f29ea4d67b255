"""`System.compile_for`: the domain and the meshes that one tube needs.

| In order | Where | What |
|---|---|---|
| 1 | `reference` | `System.reach` bounds the real trajectories, and finds extreme ones |
| 2 | `domains` | Those bounds, with room for the model's errors, are the domain |
| 3 | `ranges` | Proves the range of each mesh's arguments at each step |
| 4 | `drift` | Estimates how far the bands move each bound, by adjoints along real trajectories |
| 5 | `allocation` | Grades the meshes for the fewest cells that keep that within the tolerance |

`fit` repeats the last three. Only the first and the third prove anything. `advice` uses the first
two for a model from `compile` whose domain is too small.

References
----------
Becker and Rannacher, "An optimal control approach to a posteriori error estimation in finite
element methods", Acta Numerica 2001: the dual-weighted residual, which `drift` is for a map.
"""
