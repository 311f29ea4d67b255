"""Decides the requirements of `verify`, by choosing among the searches below it.

| File | Job |
|---|---|
| `finite` | With a last step: windows over a region's bounds, in turns with counters |
| `endless` | For all time: counters and an invariant set, or windows in the checker's cells |
| `settling` | For all time, where only a transient needs the windows |
| `counting` | The system with counters, and its counterexamples as those of the given one |
| `margins` | The least slack of each |

References
----------
Fainekos and Pappas, "Robustness of temporal logic specifications for continuous-time signals",
2009.
Maler and Nickovic, "Monitoring temporal properties of continuous signals", 2004.
"""
