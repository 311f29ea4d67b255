"""The rules that prove. With `arithmetic`, they hold every rounding margin.

| Files | What they prove |
|---|---|
| `ranges`, `local`, `bivariate` | A node's range, and its model over that |
| `taylor`, `composition`, `products`, `layers` | Taylor models, and their sums and products |
| `evaluator`, `tapes` | A program on intervals and on Taylor models, and its record |
| `quadratic`, `bernstein`, `boxing`, `absorption` | A model's range; order reduction |
| `status` | That a piece is empty, which it can be only if it was defined |
| `majorants`, `leaf_majorants`, `chained`, `caps` | Backward linear bounds; cutoffs |
| `guards`, `factors` | The cases of a jump, as half-spaces; signals, and boxes under cuts |
| `dwell` | How long one side of a jump can last |
| `exponential`, `flow`, `substep` | Matrix exponentials; linear maps of models; a sub-step |
| `linearised`, `residuals` | A stiff sub-step; how far a kink or a table is from a polynomial |
| `superposition` | What an affine map attains, from a few enclosed trajectories |
| `polygons`, `polytopes`, `preimages` | Outward maps, cuts and hulls of convex pieces |
| `vertices`, `planar_hull` | The same of one piece, in compiled loops |
| `duality`, `cut_boxes`, `supports`, `zonotopes` | LP bounds from any multipliers; supports |
| `constrained` | Maps, cuts and hulls of an estimate's pieces |
| `subdivision`, `induction`, `margins` | A box within some cells; what follows for all time |
| `temporal` | A temporal formula at each position, from its atoms |
| `halfspaces` | Exact preimages, projections and implications of half-spaces |
| `bands`, `cells`, `relaxation` | A leaf's error on a mesh; one affine map for many cells |
| `attribution` | Nothing: it says which factors cause a loss |
| `tolerances`, `edges` | Nothing: they are the tolerances that docs/guarantees.md states |
"""
