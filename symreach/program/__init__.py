"""The intermediate form of a model, and the table of its functions.

A `program` is `operations` on `affine` forms. `builder` makes one, and `schedule` groups its nodes
for NumPy. The smooth operations are in `functions`, and lookups in `tables`. `series`, `jets` and
`lattices` derive more of a program: Taylor coefficients, derivatives, and whole values.
"""
