"""Real trajectories: the inner bounds of a tube, and counterexamples.

| File | Job | Proves |
|---|---|---|
| `trajectories` | Simulates batches, and improves them by gradient ascent | No |
| `evolution` | A beam search for those that graze a guard, and their mutation | No |
| `ensembles` | Simulations with no last step | No |
| `extremes` | The most that was seen, and who attained it | |
| `enclosures`, `superposition` | What a trajectory attains in exact arithmetic | Yes |
| `replay` | That a trajectory breaks a condition | Yes |

References
----------
Riedmiller and Braun, "A direct adaptive method for faster backpropagation learning: the RPROP
algorithm", 1993.
"""
