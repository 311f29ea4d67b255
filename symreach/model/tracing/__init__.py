"""The formulas of a NumPy function, found by running it on values that record what is done to them.

| In order | Files |
|---|---|
| The entry point | `tracer`; `inputs` reads the arguments, and `outputs` the result |
| What the function runs on | `values`; `stand_ins` for the names that NumPy does not dispatch |
| What each call means | `calls`, then `elementwise`, `array_functions` and `linear_algebra` |
| The check against the function | `comparison`, with the formulas in floats from `evaluation` |

Operations are recorded as the trees of `expressions`, which become SymPy only in `outputs`.
"""

from symreach.model.tracing.tracer import trace

__all__ = ["trace"]
