"""The values of some parameters for which all requirements hold, from inside and outside.

Their box is cut into cells, and each cell has regions of the other choices. A cell is *won* once
each of its regions is proven. It is *lost* once one start, with one choice of the signals and the
other parameters, is proven to fail all over it. Only the other cells are cut further.

| File | Job |
|---|---|
| `space` | The parameters that were asked about, and their places among a trajectory's choices |
| `examine` | One task: the bounds of some regions, and a witness against each one's cell |
| `loop` | The subdivision |

References
----------
Jaulin and Walter, "Set inversion via interval analysis for nonlinear bounded-error estimation",
1993.
"""
