"""The paper's route, from formulas to the state-update set Ψ̄ and to the sets that it steps.

| In order | Where | What |
|---|---|---|
| 1 | `leaves` | The program as linear parts and leaves of one or two arguments, with their ranges |
| 2 | `meshes` | An SOS grid for each leaf, or Delaunay triangles |
| 3 | `bands` | A proven bound on the distance between a leaf and its interpolant |
| 4 | `assembly` | The banded leaves as the stages of a `Pipeline` |
| 5 | `encodings`, `lift` | P_a, the product of the leaves' sets; P_b, which ties their arguments |
| 6 | `compiled_system` | Ψ̄, Θ and Φ̄ |
| 7 | `successors` | Theorems 1 to 3, and the queries of their sets |

`compiling` is the entry, `translate` runs steps 1 to 4, and `options` has the settings. `flows`
first puts a formula in place of a flow. `graphs` and `conditions` take the same route for one
formula or condition.

References
----------
Siefert, Bird, Koeln, Jain and Pangborn, "Successor sets of discrete-time nonlinear systems using
hybrid zonotopes", 2023. The theorems are numbered as there.
Bird, Pangborn, Jain and Koeln, "Hybrid zonotopes: a new set representation for reachability
analysis of mixed logical dynamical systems", 2023.
"""
