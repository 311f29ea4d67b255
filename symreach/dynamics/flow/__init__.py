"""The step of a differential equation under a sampled controller.

| File | Job |
|---|---|
| `programs`, `building`, `continuity` | From a `Problem` to the step |
| `step` | The step: the sample, the flow, and the values monitored at an instant |
| `field`, `disturbances` | ẋ = A x + g(x, w), and the Taylor coefficients of g in time |
| `integrator` | The loop over sub-steps. `step_size` chooses each, and `substeps` proves it. |
| `smoothing` | Sub-steps across kinks and tables, with polynomials in their place |
| `stiff` | Linearised sub-steps, where those would have to follow a fast mode |
| `scratch`, `records`, `reverse` | Its working arrays; its record; backward passes over that |
| `instant` | Monitoring at a range of instants |
| `throughout`, `in_parts` | At all of them: for games, and for temporal conditions |
| `orbits`, `orbit_scales`, `stiff_orbits` | The same flow in floats, for the falsifier |
| `nodes` | Where a node stands in the user's formulas, and the errors that say so |

References
----------
Althoff, Stursberg and Buss, "Reachability analysis of nonlinear systems with uncertain parameters
using conservative linearization", 2008.
Moore, Interval Analysis, 1966.
Nedialkov, Jackson and Corliss, "Validated solutions of initial value problems for ordinary
differential equations", 1999.
"""
