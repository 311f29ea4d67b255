"""A folder for each algorithm, with its options, its loop and its references.

| Folder | Answers |
|---|---|
| `parameters` | `safe_parameters` |
| `requirements` | `verify`: which search decides each requirement, and the margins |
| `certification` | `certify`: a proof in the rules of `symreach.checker` |
| `invariance` | `invariant`, `basin`, and plain conditions for all time |
| `estimation` | `estimate` and `observer` |
| `simulation` | `simulate` |
| `fitting` | `compile_for`: the domain and the meshes that one tube needs |
| `initial_set` | Reads the start of a call, as boxes or cut zonotopes |
| `hybrid_zonotope` | `compile`: the paper's route to Ψ̄, and sets stepped through it |
| `branch_and_bound` | `reach`, and requirements with a last step |
| `merging` | Bounds by convex pieces, where splitting the start cannot help |
| `falsification` | Real trajectories: inner bounds and counterexamples |
| `propagation` | The loops over steps, for Taylor models and for floats |

Each imports only from those below it, and from `arguments`, `limits`, `progress` and `workers`.
"""
