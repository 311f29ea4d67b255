"""One step of a system behind one protocol, `protocol.Transition`.

| Kind | Where |
|---|---|
| A formula: a map, or Euler's method or RK4 | `map` |
| The flow of a differential equation | `flow` |
| A compiled model | `compiled` |

`kinds.dynamics_of` builds the right one for a `Problem`.
"""
