"""Reads what the user wrote, once, into a `Problem`; and makes programs of that.

| In order | Files |
|---|---|
| NumPy to SymPy | `tracing` |
| SymPy to trees | `reader`, `expressions`; `networks`, `tables`, `state_space` for other sources |
| Arguments to a `Problem` | `declarations`, `problem`; `regions` for sets |
| The question | `requirements`; `angles` for states on the circle |
| Data to arrays | `records` for samples and signals; `logs` for tables, with `timestamps` |
| Trees to a program | `runge_kutta`, `parser`, `programs`; `monitors` for conditions |

Only `reader`, `declarations` and the SymPy objects that users build formulas with see SymPy.
"""
