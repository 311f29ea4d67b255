"""Questions about all time: `invariant`, `basin`, and `verify` with no last step.

Each is a `game` on a box of states, which `posing` makes of a `Problem`.

| Where | Job |
|---|---|
| `bracket` | The loop of `invariant` and `basin`: rounds of subdivision |
| `cells` | One round: follow the open cells, conclude by induction, and split the rest |
| `policy`, `equilibria` | The inputs that work in each cell; where to cut cells first |
| `forever` | The loop of `verify`: cells only where trajectories go, in turns with a falsifier |
| `polytopic` | Affine systems, whose sets are polytopes |

References
----------
Dellnitz and Hohmann, "A subdivision algorithm for the computation of unstable manifolds and global
attractors", 1997.
Gilbert and Tan, "Linear systems with state and control constraints: the theory and application of
maximal output admissible sets", 1991.
"""
