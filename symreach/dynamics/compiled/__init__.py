"""A compiled model as a step.

A `pipeline.Pipeline` is what the compiler makes: a chain of meshed leaves. `cells` gives each cell
of a mesh as an affine map, `meshes` bounds the cells that a box meets, and `step` is the step.
`tightening` cuts a pipeline to the cells that one set can meet.
"""
