"""The intermediate form of a model, and the table of its functions.

A `program` is `operations` on `affine` forms. `builder` makes one, and `schedule` orders its nodes.
`lowering` writes it as flat `code`, which `points` runs in floats. The smooth operations are in
`functions`, their compiled rules in `elementary` and `registered`, and lookups in `tables`.
`series`, `jets` and `lattices` derive more: Taylor coefficients, derivatives, and whole values.
`smoothing` puts polynomials in place of kinks and tables. `conditions` and `temporal` are logic.
"""
