"""Finds a proof that `symreach.checker` accepts. It proves nothing itself.

The search runs the checker's own rules, and not those of `verify`. So a verdict that rests on a
fault in the library finds no proof.

| File | Job |
|---|---|
| `certify` | What a verdict needs, and the last check of it |
| `subjects` | An obligation of the checker, and the names of its quantities |
| `trials`, `bench` | Run pieces through the checker, and say how near each came |
| `pilot` | Sample trajectories, for the sub-steps of a flow and the sizes of the states |
| `trees` | Splits pieces until each is proven |
| `cells` | Gathers pieces in cells: for all time, and where splitting alone does not end |
| `layouts` | Lets several grids of cells take turns |
| `multipliers` | Bounds on a start that only its conditions limit |
| `witnesses` | A counterexample in exact numbers |
| `entries` | The arrays of the file |

References
----------
Achterberg, Koch and Martin, "Branching rules revisited", 2005.
Cheung, Gleixner and Steffy, "Verifying integer programming results", 2017.
Cousot and Cousot, "Abstract interpretation", 1977.
"""
