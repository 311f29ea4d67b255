"""Branch and bound over the choices of a trajectory: `reach` and `verify`, with a last step.

A `bounds.partition.Partition` holds every trajectory in regions, each with proven bounds. The
`loop` closes the regions that meet a goal, and applies a method from the `strategy` to the others.

| Where | Job | Proves |
|---|---|---|
| `reach`, `verify` | The two entries. They read the answer off the partition. | Yes |
| `bounds` | Regions, their tree of splits, and every bound on them | Yes |
| `goals` | Which bounds are still open | No |
| `loop`, `strategy`, `methods`, `options` | What to do next | No |
| `search`, `examine` | The state of a search; one task on a batch of regions | No |
| `branching`, `falsifier` | Where to split; which trajectories to try | No |
| `tube_sets` | The sets of the result | Yes |
| `shortfall` | Says why a search fell short | No |

References
----------
Makino and Berz, "Taylor models and other validated functional inclusion methods", 2003.
Zhang, Weng, Chen, Hsieh and Daniel, "Efficient neural network robustness certification with general
activation functions", 2018.
"""
