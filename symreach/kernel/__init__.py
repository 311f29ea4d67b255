"""The rules that prove. With `arithmetic`, they hold every rounding margin.

| Files | What they prove |
|---|---|
| `ranges`, `local`, `taylor`, `evaluator` | A program on intervals and on Taylor models |
| `quadratic`, `absorption` | A model's range; order reduction that does not wrap |
| `status` | That a piece is empty, which it can be only if it was defined |
| `majorants`, `caps` | Backward linear bounds; what can pass a cutoff |
| `guards`, `factors` | The cases of a jump, as half-spaces; signals, and boxes under cuts |
| `exponential`, `flow` | Matrix exponentials; linear maps of models; one sub-step of a flow |
| `superposition` | What an affine map attains, from a few enclosed trajectories |
| `polygons`, `polytopes`, `preimages` | Outward maps, cuts and hulls of convex pieces |
| `duality`, `cut_boxes`, `supports`, `zonotopes` | LP bounds from any multipliers; supports |
| `constrained` | Maps, cuts and hulls of an estimate's pieces |
| `subdivision`, `induction`, `margins` | A box within some cells; what follows for all time |
| `halfspaces` | Exact preimages, projections and implications of half-spaces |
| `bands`, `cells`, `relaxation` | A leaf's error on a mesh; one affine map for many cells |
| `tolerances`, `edges` | Nothing: they are the tolerances that docs/guarantees.md states |
"""
