"""Checks a certificate of symreach. It needs only NumPy, and nothing outside this folder.

It believes the entry `claim` to be the question, and prints it. All else in the file is a hint.
`arithmetic/assumptions.py` lists what it assumes. Each part imports only from those above it:

| Read in this order | Job |
|---|---|
| `arithmetic` | Intervals, Taylor models, functions, tables and network layers |
| `reading` | The file, the claim, the proof, and the claim in words |
| `semantics` | The claim's formulas as primitives; Euler and RK4; values over pieces |
| `proving` | Flows, steps, the leaves and cells of "verified", the witness of "violated" |
| `check.py`, `command.py` | What each verdict needs; the exit status |
"""
